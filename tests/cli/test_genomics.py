import json
from pathlib import Path

import bioframe
import numpy as np
import pandas as pd
import pytest

import probzoo as pz
from probzoo.datasets import _path_of


def test_segment_writes_what_python_gives(command):
    code, out, err = command(
        f"segment {_path_of('tumour')} --states 3 --centers=-0.7,0,0.5 --sample --draws 50 --out run"
    )
    assert (code, err) == (0, "")
    assert "3 states, 14 segments" in out
    fit = pz.Segmentation(3, centers=[-0.7, 0, 0.5]).fit(pz.datasets.tumour())
    np.testing.assert_allclose(pd.read_csv("run/table.csv")["mean"], fit.mean)
    np.testing.assert_allclose(pz.read_track("run/mean.bedGraph")["value"], fit.mean, rtol=1e-5)
    bed = bioframe.read_table("run/segments.bed", "bed5")
    np.testing.assert_array_equal(bed["start"] + 1, pd.read_csv("run/segments.csv")["start"])
    assert pz.load("run/fit.nc").draws["means"].shape == (4, 50, 14)


def test_segment_reads_counts_of_methylated_reads(command, shared_data):
    pd.read_csv(shared_data("segmentation/methylation_imr90_chr22.csv.gz"), nrows=1500).to_csv("a.csv")
    code, out, _ = command("segment a.csv --column m_value_2 --robust")
    assert code == 0
    assert f"1,500 points of m_value_2 ({(pd.read_csv('a.csv')['total_2'] == 0).sum()} missing)" in out


def test_chip_takes_a_table_or_a_track_for_each_sample(command):
    table = pz.datasets.tiling()[900:1150].droplevel("chrom")
    table[["ip_1", "control_1"]].to_csv("table.csv")
    for name in ("ip_1", "control_1"):
        Path(f"{name}.wig").write_text(
            "variableStep chrom=chr21\n" + table[name].to_csv(sep=" ", header=False)
        )
    code, out, err = command("chip table.csv --draws 300 --chains 2 --out first")
    assert code == 0
    assert "Treatment: ip_1; Control: control_1" in out
    assert "chrUn" in err
    assert command("chip table.csv --draws 300 --chains 2 --out first --chrom-name chr21")[::2] == (0, "")
    assert command("chip control_1.wig ip_1.wig --draws 300 --chains 2 --out second --sample")[::2] == (0, "")
    for name in ("regions.bed", "window_prob.bedGraph"):
        assert Path("first", name).read_text() == Path("second", name).read_text() != ""
    assert json.loads(Path("first/summary.json").read_text())["regions"][0]["probability"] > 0.9


def test_poptest_keeps_names_as_text_and_writes_bed_for_probes(command):
    genes = pz.datasets.genes().rename(index={"g018": "=1+1"})
    genes.to_csv("genes.csv")
    assert command("poptest genes.csv --alternative greater --out run")[::2] == (0, "")
    fit = pz.PopulationTest("greater").fit(genes.iloc[:, :3], genes.iloc[:, 3:])
    np.testing.assert_allclose(pd.read_csv("run/table.csv")["q_value"], fit.q_values)
    assert pd.read_csv("run/calls.csv")["gene"][0] == "'=1+1"
    assert command(f"poptest {_path_of('tiling')} --out probes")[::2] == (0, "")
    calls = pd.read_csv("probes/calls.csv").assign(
        start=lambda t: t["position"] - 1, end=lambda t: t["position"]
    )
    assert (
        bioframe.count_overlaps(calls, bioframe.read_table("probes/calls.bed", "bed5"))["count"].eq(1).all()
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("segment tiling", "Choose with --column"),
        ("segment tumour --centers 1,x", "give numbers"),
        ("segment tumour --transition 0.5,0.5", "transition must have shape"),
        ("segment tumour --chrom-name chr1", "this has one"),
        ("chip tiling --treatment nothing", "No sample matches"),
        ("poptest tumour", "two groups"),
        ("poptest genes --normalise sqrt", "normalise"),
    ],
)
def test_bad_input_is_one_line(line, message, command):
    name, data, *rest = line.split()
    code, out, err = command(" ".join([name, str(_path_of(data)), *rest, "--out run"]))
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not Path("run").exists()
