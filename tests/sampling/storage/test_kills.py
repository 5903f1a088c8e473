from launching import ROOT, python


def test_killed_runs_resume_to_the_same_bits(tmp_path):
    done = python(ROOT / "benchmarks" / "kills.py", "--quick", "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("| same |") == 2
    assert "launcher" in done.stdout
    assert "a rank" in done.stdout
