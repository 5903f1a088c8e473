from dataclasses import replace

import pytest
from meshing import box, sample_mesh

from puq_hpc.mesh.tags import facet_vertices, region_cells
from puq_hpc.support.errors import InputError

MESH = replace(sample_mesh("triangle", 1), region_names={"Clay": 3})


@pytest.mark.parametrize("tag", ["Clay", "CLAY", " clay", 3, "3"])
def test_a_region_by_name_or_number(tag):
    assert region_cells(MESH, tag, "key") is MESH.regions[3]


def test_an_unknown_tag_lists_the_known_ones():
    with pytest.raises(InputError, match=r"key: .*no region 'silt'. .*'Clay' \(3\), 4\."):
        region_cells(MESH, "silt", "key")
    with pytest.raises(InputError, match=r"that is a region. .*'left' \(1\)"):
        facet_vertices(MESH, "clay", "key")
    with pytest.raises(InputError, match="no tagged regions"):
        region_cells(box("triangle"), 1, "key")


@pytest.mark.parametrize("regions", [{}, MESH.regions])
def test_a_group_that_is_named_but_empty(regions):
    mesh = replace(MESH, regions=regions, region_names={"grain": 9}, facet_names={"rim": 9})
    for find, tag in ((region_cells, "Grain"), (region_cells, 9), (facet_vertices, "rim")):
        with pytest.raises(InputError, match="no entity carries that group"):
            find(mesh, tag, "key")


def test_ambiguous_tags_are_refused():
    mesh = replace(MESH, region_names={"Clay": 3, "clay": 4, "4": 3})
    assert region_cells(mesh, "clay", "key") is mesh.regions[4]
    for tag in ("CLAY", "4"):
        with pytest.raises(InputError, match="could mean"):
            region_cells(mesh, tag, "key")
