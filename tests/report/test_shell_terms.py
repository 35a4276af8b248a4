import pytest

from fbmco.report.shell_terms import in_shell_terms


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Name it with `value=`, or use `skip_odd_rows=True`.", "Name it with --value, or use --skip-odd-rows."),
        ('`columns={"T (°C)": "heat"}`', '--column "T (°C)=heat"'),
        (
            "`learn_from=fbmco.Renamed(study, {'lr': 'the rate'}, choices={'base': {'TEA': 'Et3N'}})`",
            "fbmco update STUDY --learn-from EARLIER --rename 'lr=the rate' --rename base:TEA=Et3N",
        ),
        ("its output had value= and `grep x`", "its output had value= and `grep x`"),
    ],
)
def test_only_known_terms_in_backticks_are_translated(python, shell):
    assert in_shell_terms(python) == shell
