"""Redraw the pictures of docs/equations.md. Run it from the top of the repository."""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

PICTURES = {
    "heat-sink-fields": ("run", "heat_sink", "fields"),
    "rough-channel-shapes": ("field", "rough_channel", "shapes"),
    "rough-channel-fields": ("run", "rough_channel", "fields"),
}

for name, (command, example, file) in PICTURES.items():
    with tempfile.TemporaryDirectory() as folder:
        words = [command, f"examples/{example}.toml", "--out", folder]
        subprocess.run([sys.executable, "-m", "puq_hpc", *words], check=True)
        picture = Image.open(Path(folder, f"{file}.png")).convert("RGB")
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(f"docs/figures/{name}.png", optimize=True)
