import bioframe
import numpy as np
import pandas as pd
import pytest

import probzoo as pz
from probzoo.engines.genomics.loci import chromosome_codes
from probzoo.engines.genomics.samples import normalised

HELD = pz.Segmentation(
    centers=[0, 9], spreads=[1, 1], shapes=[3, 3], scales=[1, 1], transition=[[0.9, 0.1], [0.1, 0.9]]
)
Y = [0.1, -0.1, 9.2, 8.9, 0.2, 0.0]


def test_chromosomes_sort_as_people_count_them():
    codes, names = chromosome_codes(
        ["X", "chr10", 2, "chrM", "MT", "chr2", "scaffold_10", "scaffold_9", 10.0], 9
    )
    assert names.tolist() == ["chr2", "chr10", "X", "chrM", "scaffold_9", "scaffold_10"]
    assert codes.tolist() == [2, 1, 0, 3, 3, 0, 5, 4, 1]


@pytest.mark.parametrize(
    ("positions", "probes"),
    [
        ([1, 11, 21, 31, 5, 6], [[0, 1], [10, 11], [20, 21], [30, 31], [4, 5], [5, 6]]),
        ([0, 10, 20, 30, 4, 5], [[0, 1], [10, 11], [20, 21], [30, 31], [4, 5], [5, 6]]),
        (
            [[0, 15], [10, 25], [20, 35], [30, 45], [4, 9], [5, 10]],
            [[0, 10], [10, 20], [20, 30], [30, 45], [4, 5], [5, 10]],
        ),
    ],
)
def test_bed_files_count_from_zero_and_never_overlap(positions, probes, tmp_path):
    fit = HELD.fit(Y, positions, ["chr1"] * 4 + ["=odd name"] * 2)
    fit.to_bed(tmp_path / "a.bed"), fit.to_bedgraph(tmp_path / "a.bedGraph")
    bed, graph = (
        bioframe.read_table(str(tmp_path / f"a.{kind}"), schema)
        for kind, schema in (("bed", "bed5"), ("bedGraph", "bedGraph"))
    )
    assert bioframe.is_bedframe(bed)
    assert graph[["start", "end"]].to_numpy().tolist() == probes
    np.testing.assert_allclose(graph["value"], fit.mean, rtol=1e-5)
    assert bed["chrom"].tolist() == ["chr1", "chr1", "_odd_name"]
    assert bed[["start", "end"]].to_numpy().tolist() == [[probes[n][0], probes[n + 1][1]] for n in (0, 2, 4)]
    assert bioframe.overlap(graph, bed)["name_"].tolist() == [
        f"state_{state}" for state in (0, 0, 1, 1, 0, 0)
    ]


def test_bed_needs_coordinates_and_a_known_column(tmp_path):
    with pytest.raises(pz.InputError, match="need coordinates"):
        HELD.fit(Y).to_bed(tmp_path / "a.bed")
    with pytest.raises(pz.InputError, match="'prob_1'"):
        HELD.fit(Y, range(6)).to_bedgraph(tmp_path / "a.bed", "level")
    assert not list(tmp_path.iterdir())


def test_an_index_brings_its_coordinates_in_its_unit():
    index = pd.MultiIndex.from_arrays(
        [list("abcdef"), [2, 2, 2, 2, 1, 1], [1, 2, 3, 4, 1, 2]], names=["clone", "Chr", "Position (kb)"]
    )
    fit = HELD.fit(pd.Series(Y, index))
    assert fit.segments[["chrom", "start", "end"]].to_numpy().tolist() == [
        ["1", 1000, 2000],
        ["2", 1000, 2000],
        ["2", 3000, 4000],
    ]
    assert fit.table().loc["c", "position"] == 3000


def test_normalisation():
    arrays = np.array([[5, 4, 3], [2, 1, 4], [3, 4, 6], [4, 2, 8.0]])
    # The sorted columns average to 2, 3, 14/3 and 17/3, and the two fours share the last two.
    expected = np.array([[17, 15.5, 6], [6, 6, 9], [9, 15.5, 14], [14, 9, 17]]) / 3
    np.testing.assert_allclose(normalised(arrays, ["quantile"], "abc"), expected)
    logs = np.log2(arrays / [3.5, 3, 5])
    np.testing.assert_allclose(normalised(arrays, ["median", "log"], "abc"), logs)
    np.testing.assert_allclose(normalised(arrays, ["centre"], "abc"), arrays - [3.5, 3, 5])
    gappy = np.array([[1, 10], [2, np.nan], [3, 30]])
    np.testing.assert_allclose(
        normalised(gappy, ["quantile"], "ab"), [[5.5, 5.5], [11, np.nan], [16.5, 16.5]]
    )
    with pytest.raises(pz.InputError, match="median of a is not positive"):
        normalised(-arrays, ["median"], "abc")
