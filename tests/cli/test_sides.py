"""Two-sided graphs through the commands."""

import json

import pandas as pd
import pytest

from tests import reference

RATINGS = [(1, 1), (1, 2), (2, 1), (2, 2), (3, 3), (3, 4), (4, 3), (4, 4), (2, 3)]


@pytest.mark.slow
def test_a_format_switches_two_sides_on_for_every_command(nslpa, tmp_path):
    edges, out, report, state = (tmp_path / name for name in ("out.films", "out.csv", "report.json", "state"))
    edges.write_text("% bip unweighted\n" + "".join(f"{u} {v}\n" for u, v in RATINGS))
    nslpa("detect", edges, "--output", out, "--report", report, "--refine", "--state", state, "--html", tmp_path / "p")
    labels = {(row.id, row.side): row.community for row in pd.read_csv(out).itertuples()}
    expected = reference.barber(reference.two_sided_graph(RATINGS), labels)
    assert (len(labels), json.loads(report.read_text())["modularity"]) == (8, pytest.approx(expected))
    assert "src:1" in (tmp_path / "p").read_text() or "dst:1" in (tmp_path / "p").read_text()
    nslpa("verify", edges, out, "--report", report)
    scores = json.loads(nslpa("evaluate", edges, out, "--truth", out, "--json").out)
    assert (scores["modularity"], scores["nmi"]) == (pytest.approx(expected), 1)
    (changes := tmp_path / "changes.csv").write_text("src,dst\n5,1\n")
    nslpa("update", changes, "--state", state, "--moved", tmp_path / "moved.csv")
    assert (tmp_path / "moved.csv").read_text() == f"id,side,community,previous\n5,src,{labels[1, 'dst']},\n"


@pytest.mark.slow
def test_the_flag_ends_the_warning_and_a_result_can_be_started_from(nslpa, tmp_path):
    edges, out = tmp_path / "bought.csv", tmp_path / "out"
    pd.DataFrame(RATINGS, columns=["customer_id", "product_id"]).to_csv(edges, index=False)
    assert "4 id(s) are in both 'customer_id' and 'product_id'" in nslpa("detect", edges, "--output", out).err
    assert "are in both" not in nslpa("detect", edges, "--output", out, "--overwrite", "--bipartite").err
    again = nslpa("detect", edges, "--output", out, "--overwrite", "--bipartite", "--previous", out)
    assert "0 moved vertices, 0 new vertices" in again.out
