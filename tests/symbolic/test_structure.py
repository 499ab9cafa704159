import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from models import brusselator, chain, declared, ring

import crnflow as cf
from crnflow.symbolic import left_null_space


def test_the_brusselator_has_deficiency_one():
    found = cf.structure(brusselator())
    assert found.linkage_classes == [["0", "X", "Y"], ["2 X + Y", "3 X"]]
    assert (found.deficiency, found.weakly_reversible, found.conservation_laws) == (1, False, [])
    assert found.stoichiometry.toarray().tolist() == [[1, 1, -1, -1], [0, -1, 1, 0]]


@pytest.mark.parametrize("order", ["E S C P", "C P S E", "P C E S"])
def test_reversible_michaelis_menten_has_deficiency_zero_and_conserves_enzyme_and_substrate(order):
    model = declared(order, {"E + S <-> C": (1, 2)})
    model.add_reaction("C -> P + E", law="3 * C - 4 * E * P")
    found = cf.structure(model)
    assert (found.deficiency, found.weakly_reversible) == (0, True)
    assert sorted(map(str, found.conservation_laws)) == ["C + E", "C + P + S"]


@pytest.mark.parametrize("cells", [5, 2000])
def test_a_ring_road_conserves_each_cells_space_and_its_vehicles(cells):
    found = cf.structure(ring(cells))
    laws = found.conservation
    assert (laws.shape[0], laws.min(), abs(laws @ found.stoichiometry).max()) == (cells + 1, 0, 0)
    if cells == 5:
        assert {str(law) for law in found.conservation_laws} == {
            "O[0] + O[1] + O[2] + O[3] + O[4]",
            *(f"F[{n}] + O[{n}]" for n in range(5)),
        }


def test_a_clamp_ends_the_conservation_of_vehicles():
    model = chain(4)
    model.clamp(0, O=0.3)
    assert sorted(map(str, cf.structure(model).conservation_laws)) == [f"F[{n}] + O[{n}]" for n in (1, 2, 3)]


@given(
    arrays(
        float,
        st.tuples(st.integers(1, 8), st.integers(0, 8)),
        elements=st.sampled_from([0, 0, 0, 1, -1, 2, -0.1]),
    )
)
def test_the_laws_are_a_basis_of_the_null_space(matrix):
    laws = left_null_space(scipy.sparse.csr_array(matrix)).toarray()
    np.testing.assert_allclose(laws @ matrix, 0, atol=1e-12 * np.abs(laws).max(initial=1))
    assert len(laws) == len(matrix) - np.linalg.matrix_rank(matrix) == np.linalg.matrix_rank(laws)
