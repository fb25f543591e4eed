import subprocess
import sys
from pathlib import Path

from matplotlib import image

from spatialjax.cli.main import main


def test_the_installed_command_runs_the_demo(tmp_path):
    command = Path(sys.executable).with_name("spatialjax")
    done = subprocess.run([command, "demo"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "-9205.984" in done.stdout
    assert "Warning" not in done.stderr
    assert image.imread(tmp_path / "spatialjax-demo.png")[..., :3].std() > 0.01


def test_a_bad_output_is_refused_without_a_traceback(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path / "absent" / "rho.png")]) == 2
    assert "does not exist" in capsys.readouterr().err
