"""Read values back from the pixels of saved figures."""

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread


def watch(monkeypatch):
    """Return a list that gains the panels of each figure that is saved."""
    saved, savefig = [], Figure.savefig

    def save(figure, path, **options):
        placed = {}  # at the last draw, which is cropped as the file is

        def note(_):
            placed.update({axes: axes.transData.frozen() for axes in figure.axes})

        figure.canvas.mpl_connect("draw_event", note)
        savefig(figure, path, **options)
        with open(path, "rb") as stream:
            pixels = imread(stream)[::-1, :, :3]
        titled = [axes for axes in figure.axes if axes.get_title()]
        saved.append([Panel(axes, placed[axes], pixels) for axes in titled])

    monkeypatch.setattr(Figure, "savefig", save)
    return saved


class Panel:
    """One titled pair of axes in a saved picture."""

    def __init__(self, axes, transform, pixels):
        self.axes, self.title = axes, axes.get_title()
        self._transform, self._pixels = transform, pixels

    def colours(self, points):
        columns, rows = self._transform.transform(points).astype(int).T
        return self._pixels[rows, columns]

    def values(self, points):
        """Return what a map's colours at `points` mean on its scale."""
        (image,) = self.axes.images
        scale = np.linspace(*image.get_clim(), 256)
        distances = np.abs(self.colours(points)[:, None] - image.to_rgba(scale)[:, :3]).sum(axis=2)
        assert distances.min(axis=1).max() < 0.03
        return scale[distances.argmin(axis=1)]

    def shows(self, colour, x, y):
        """Tell whether a curve of this colour passes through all these points."""
        found = self.colours(np.column_stack([x, y]))
        return np.abs(found - to_rgb(colour)).max() < 0.4
