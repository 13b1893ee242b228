import shlex

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from torchlqr.cli.arguments import for_hydra
from torchlqr.errors import argument
from torchlqr.readers.columns import find_columns

NAMES = ["shaft angle (rad)", "θ [°]", "a,b", "it's", 'a "b"', "$(ls); `ls` > x", "${oc.env:HOME}"]
NAMES += ["null", "True", "1e3", "007", "[x]", "a=b", "a\\", 'a\\"b', "\\${x}", "range(3)", "x1"]


def typed(advice):
    [word] = for_hydra(shlex.split(advice))
    return OmegaConf.create({"key": OverridesParser.create().parse_override(word).value()}).key


@pytest.mark.parametrize("name", NAMES)
def test_advice_gives_a_name_back_through_the_shell_and_hydra(name):
    assert find_columns(NAMES, typed(argument("plant.angles", name)), "angles") == [
        NAMES.index(name)
    ]
    assert list(typed(argument("plant.angles", [name, "y"]))) == [name, "y"]


def test_plain_values_are_not_quoted():
    assert argument("plant.angles", "x1") == "plant.angles=x1"
    assert argument("plant.dt", 0.5) == "plant.dt=0.5"
