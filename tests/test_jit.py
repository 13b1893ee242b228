import tomllib

import numba
from numba.core.codegen import CPUCodeLibrary
from packaging.requirements import Requirement

from tests.helpers import ROOT


def test_no_later_numba_is_allowed_than_the_one_whose_private_parts_are_tested():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    allowed = next(each.specifier for each in map(Requirement, listed) if each.name == "numba")
    major, minor = numba.version_info.short
    assert numba.__version__ in allowed
    assert f"{major}.{minor + 1}.0" not in allowed
    assert hasattr(CPUCodeLibrary, "_optimize_final_module")  # jit.py replaces it
