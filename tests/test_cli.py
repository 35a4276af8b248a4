import re

from fbmco.cli.main import main


def test_the_demo_beats_the_defaults(capsys):
    assert main(["demo", "--budget", "20"]) == 0
    printed = capsys.readouterr()
    defaults, tuned = (float(re.search(rf"{row} +(\S+)", printed.out)[1]) for row in ("defaults", "by fbmco"))
    assert tuned > defaults
    assert "kernel" in printed.out
    assert "20/20" in printed.err
