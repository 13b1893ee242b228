import tomllib

import numba
from numba.core.codegen import CPUCodeLibrary
from packaging.requirements import Requirement

from tests.helpers import ROOT


def test_no_later_numba_is_allowed_than_the_one_whose_private_parts_are_tested():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    allowed = next(each.specifier for each in map(Requirement, listed) if each.name == "numba")
    assert numba.__version__ in allowed
    assert "0.69.0" not in allowed  # 0.68 is the latest that the tests have run on
    assert hasattr(CPUCodeLibrary, "_optimize_final_module")  # jit.py replaces it
