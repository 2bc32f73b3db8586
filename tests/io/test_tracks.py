import gzip

import numpy as np
import pybigtools
import pytest

import probzoo as pz
from probzoo.io.options import ReadOptions, TrackOptions
from probzoo.io.samples import read_samples
from probzoo.io.tracks import read_signal

ROWS = [("chr1", 10, 15, 0.5), ("chr1", 20, 25, -1.25), ("chr2", 0, 5, 2.0), ("chrX", 30, 35, 3.5)]
BEDGRAPH = "".join("\t".join(map(str, row)) + "\n" for row in ROWS)
WIG = """browser position chr1:1-100
track type=wiggle_0 name="a, b"
fixedStep chrom=chr1 start=11 step=10 span=5
0.5
-1.25
# a comment
variableStep chrom=chrX span=5
31 3.5
variableStep span=5 chrom=chr2
1\t2
"""


@pytest.fixture
def save(tmp_path):
    def write(content, name="data"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return write


def rows_of(data):
    return list(data.reset_index().itertuples(index=False, name=None))


@pytest.mark.parametrize(
    "content",
    [
        BEDGRAPH,
        'browser hide all\ntrack type=bedGraph name="x y" color=1,2,3\n' + BEDGRAPH.replace("\t", " "),
        BEDGRAPH.replace("chr2", "track name=second\nchr2").replace("chr1\t20", "1\t20"),
        gzip.compress("".join(BEDGRAPH.splitlines(True)[::-1]).replace("\n", "\r\n").encode()),
        "#chrom\tchromStart\tchromEnd\tscore\n" + BEDGRAPH,
        "value;End;Start;Chromosome\n"
        + "".join(f"{v};{e};{s};{c}\n".replace(".", ",") for c, s, e, v in ROWS),
        WIG,
        WIG.encode("utf-16"),
    ],
)
def test_formats_give_the_same_track(content, save):
    assert rows_of(pz.read_track(save(content))) == ROWS


def test_bigwig(tmp_path, save):
    pybigtools.open(str(path := tmp_path / "a.bw"), "w").write(
        dict.fromkeys(["chr1", "chr2", "chrX"], 99), iter(ROWS)
    )
    assert rows_of(pz.read_track(path)) == ROWS
    with pytest.raises(pz.InputError, match="damaged"):
        pz.read_track(save(path.read_bytes()[:90]))


def test_x_is_a_chromosome_even_in_the_first_row(save):
    rows = "X 5 9 7\n" + "".join(f"1 {n} {n + 1} 3\n" for n in range(20))
    assert rows_of(pz.read_track(save(rows)))[-1] == ("X", 5, 9, 7)


def test_first_base_and_units(save):
    table = "chr,pos,y\n1,7,0.5\n1,9,1.5\n"
    assert rows_of(pz.read_track(save(table)))[0] == ("1", 7, 0.5)
    assert rows_of(pz.read_track(save(table), counts_from=0))[0] == ("1", 7, 8, 0.5)
    assert rows_of(pz.read_track(save(table.replace("pos", "pos_kb"))))[0] == ("1", 7000, 0.5)
    named = save("a,b,c,y\n1,7,8,0.5\n1,9,12,1.5\n")
    assert rows_of(pz.read_track(named, chrom="a", position="b", end="3", counts_from=1))[1] == (
        "1",
        8,
        12,
        1.5,
    )
    with pytest.warns(pz.ProbzooWarning, match="1 row.s. without a place, first row 4"):
        assert len(pz.read_track(save(table + "NA,,2.5\n"))) == 2


def test_m_values(save):
    coverage = save("chr1\t8\t8\t75\t3\t1\nchr1\t20\t20\t0\t0\t0\nchr1\t30\t30\t0\t0\t7\n")
    track = pz.read_track(coverage)["m_value"]
    assert track.index.tolist() == [("chr1", 8), ("chr1", 20), ("chr1", 30)]
    np.testing.assert_array_equal(track, [1, np.nan, -3])
    assert pz.read_track(coverage, pseudocount=0.5).iloc[0, 0] == np.log2(3.5 / 1.5)
    counts = "chrom,pos,methylated_1,total_1,methylated_2,total_2\nchr1,8,3,4,4,4\nchr1,9,0,0,1,4\n"
    np.testing.assert_allclose(pz.read_track(save(counts)), [[2, 1, np.log2(5)], [-1, np.nan, -1]])
    with pytest.raises(pz.InputError, match="row 3, column 'total_2'"):
        pz.read_track(save(counts.replace("0,1,4", "0,5,4")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("track name=a\n" + BEDGRAPH + "track name=b\n" + BEDGRAPH, "several tracks"),
        (WIG.replace("start=11", "start=0"), "row 4"),
        (WIG.replace("31 3.5", "3.5"), "row 8"),
        ("chrom,start,end,y\n1,5,9,0.5\n1,20,10,1.5\n", "row 3.*before the start"),
        ("chrom,pos,y\n1,-5,0.5\n1,20,1.5\n", "not a position"),
        ("chrom,pos,y\n1,1.1,0.5\n1,1.2,1.5\n1,1.3,1.5\n", "not in bases"),
        ("chrom,pos,position,y\n1,5,5,0.5\n1,20,20,1.5\n", "Choose with --position"),
        ("chrom,pos\nchr1,5\nchr1,20\n", "no column of measurements"),
    ],
)
def test_bad_tracks_name_their_cause(content, message, save):
    with pytest.raises(pz.InputError, match=message):
        pz.read_track(save(content))


def test_files_join_into_one_track_or_into_samples(save):
    ip, other = save(BEDGRAPH, "ip.bedGraph"), save("1 21 9.5\n1 11 8.5\nX 31 7.5\n", "input.txt")
    assert rows_of(read_signal([ip, other], None, TrackOptions(), ReadOptions()))[:2] == [
        ("chr1", 10, 11, 8.5),
        ROWS[0],
    ]
    same = save(
        BEDGRAPH.replace("chr", "").replace("0.5", "4.5").replace("2\t0\t5\t2.0\n", ""), "input.bedGraph"
    )
    treatment, control = read_samples([same, ip], ((), ()), None, TrackOptions(), ReadOptions())
    assert rows_of(treatment) == ROWS
    np.testing.assert_array_equal(control["input"], [4.5, -1.25, np.nan, 3.5])
    genes = [
        save(text, name)
        for name, text in (("a.csv", "gene,y\np,1.5\nq,2.5\n"), ("b.csv", "gene,y\nq,4.5\np,3.5\n"))
    ]
    treatment, control = read_samples(genes, (["a"], [genes[1]]), None, TrackOptions(), ReadOptions())
    assert (rows_of(treatment), rows_of(control)) == ([("p", 1.5), ("q", 2.5)], [("p", 3.5), ("q", 4.5)])


@pytest.mark.parametrize(
    "patterns", [((), ()), (["hiv"], ()), (["hiv_1,hiv_2"], ["con*"]), (["2", "3"], ["4,5"])]
)
def test_samples_are_chosen_by_name(patterns, save):
    table = save("gene,hiv_1,hiv_2,control_1,control_2,positive_control\n7,1.5,2,3,4,0\n9,5.5,6,7,8,1\n")
    treatment, control = read_samples([table], patterns, None, TrackOptions(), ReadOptions())
    assert rows_of(treatment.join(control)) == [(7, 1.5, 2, 3, 4), (9, 5.5, 6, 7, 8)]


@pytest.mark.parametrize(
    ("patterns", "message"),
    [(((), ()), "Say which"), ((["c"], ()), "No sample matches"), ((["a1"], ["a*"]), "both")],
)
def test_doubtful_samples_are_refused(patterns, message, save):
    with pytest.raises(pz.InputError, match=message):
        read_samples([save("a1,a2,b1\n1.5,2,3\n4.5,5,6\n")], patterns, None, TrackOptions(), ReadOptions())


def test_column_order_and_empty_columns(save):
    table = save("input,ip_2,ip_3,ip_1\n1.5,2,,3\n4.5,5,,6\n")
    with pytest.warns(pz.ProbzooWarning, match="left out 'ip_3'"):
        treatment, _ = read_samples([table], ((), ()), None, TrackOptions(), ReadOptions())
    assert list(treatment) == ["ip_1", "ip_2"]
