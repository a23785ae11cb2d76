"""Edge lists, matrices, coordinates, grids and node values."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from datamodules.errors import UserError
from datamodules.readers.attributes import read_node_values
from datamodules.readers.graph import read_coordinates, read_graph
from datamodules.readers.options import GraphOptions

NODES = ("a", "b", "c", "d")
WEIGHTS = {("a", "b"): 0.5, ("b", "c"): 0.25, ("c", "a"): 1.0}
LIST = "from,to,weight\na,b,0.5\nb,c,0.25\nc,a,1\n"
MATRIX = pd.DataFrame([[0, 0.5, 0, 0], [0, 0, 0.25, 0], [1, 0, 0, 0], [0, 0, 0, 0]], NODES, NODES)
SHUFFLED = MATRIX.loc[list("cadb"), list("dbac")]
REVERSED = MATRIX.iloc[::-1, ::-1]

SAME = {
    "list": LIST,
    "columns in another order": "Weight,Target,Source\n0.5,b,a\n0.25,c,b\n1,a,c\n",
    "semicolons under a title": "Links\n\n" + LIST.replace(",", ";").replace(".", ","),
    "spaces and a commented header": "# " + LIST.replace(",", " "),
    "letter case": LIST.upper(),
    "repeats, loops, zeros and strangers": LIST + "a,b,0.5\nd,d,1\na,d,0\na,z,1\n",
    "more columns": "id,road,from_id,to_id,lanes,weight\n1,x,a,b,2,0.5\n2,y,b,c,3,0.25\n3,z,c,a,2,1\n",
    "unknown names for the ends": LIST.replace("from,to", "de,vers"),
    "shuffled frame": pd.DataFrame([(*ends, w) for ends, w in WEIGHTS.items()], columns=["u", "v", "weight"])[::-1],
    "labelled matrix": SHUFFLED.to_csv(),
    "named corner": SHUFFLED.rename_axis("id").to_csv(),
    "blanks for zeros": SHUFFLED.replace(0, np.nan).to_csv(),
    "labels above": REVERSED.to_csv(index=False),
    "labels beside": REVERSED.to_csv(header=False),
    "labels as R writes them": REVERSED.to_csv(index_label=False),
    "labels last": SHUFFLED.assign(id=SHUFFLED.index).to_csv(index=False),
    "matrix with remarks": SHUFFLED.assign(remarks="checked").to_csv(),
    "bare matrix": MATRIX.to_csv(header=False, index=False),
    "matrix frame": SHUFFLED,
    "bare frame": pd.DataFrame(MATRIX.to_numpy()),
    **{
        f"pickle {protocol}": pickle.dumps(
            [list("dcba"), dict(zip("dcba", range(4), strict=True)), REVERSED.to_numpy()], protocol
        )
        for protocol in (0, 2, 4, 5)
    },
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_graph(links, form):
    assert links(SAME[form]) == WEIGHTS


def test_arrays(links, tmp_path):
    np.save(tmp_path / "dense.npy", MATRIX)
    np.savez(tmp_path / "labelled.npz", adj=REVERSED, nodes=list("dcba"))
    np.savez(tmp_path / "edges.npz", edge_index=[[0, 1, 2], [1, 2, 0]], edge_weight=[0.5, 0.25, 1])
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csr_matrix(MATRIX))
    MATRIX.to_excel(tmp_path / "matrix.xlsx")
    assert [links(path) for path in tmp_path.iterdir()] == [WEIGHTS] * 5


@pytest.mark.parametrize(
    "text", ["a,b\nb,c\n", "from,to\na,b\nb,c\n", "a b\nb c\n", "a,b,1\nb,c,1\n", "y,z\na,b\nb,c\n"]
)
def test_lists_without_weights(links, text):
    assert links(text) == {("a", "b"): 1, ("b", "c"): 1}


def test_small_numeric_tables(links):
    nodes = ("0", "1", "2")
    assert set(links("0,1\n1,2\n", nodes)) == {("0", "1"), ("1", "2")}
    assert set(links("0,1,5\n1,2,7\n2,0,9\n", nodes, edge_values="distance")) == {("0", "1"), ("1", "2"), ("2", "0")}
    assert set(links("0,1,0\n0,0,1\n0,0,0\n", nodes)) == {("0", "1"), ("1", "2")}


def test_distances_become_gaussian_weights(links):
    text = "from,to,cost\na,b,3\nb,c,4\nc,c,0\na,z,900\n"
    assert links(text) == pytest.approx({("a", "b"): math.exp(-9 / 12.5), ("b", "c"): math.exp(-16 / 12.5)})
    assert links(text, kernel_width=3)["a", "b"] == pytest.approx(math.exp(-1))
    far = links(text, kernel_width=0.001)
    assert far["a", "b"] > far["b", "c"] > 0
    assert links(text, edge_values="weight") == {("a", "b"): 3, ("b", "c"): 4}
    assert links("0,2\ninf,0\n", ("a", "b"), edge_values="distance") == pytest.approx({("a", "b"): math.exp(-1)})


def test_overlap_is_used_and_reported(write):
    graph = read_graph(write("from,to,cost\na,b,3\na,y,1\ny,z,2\n"), NODES)
    assert graph.num_edges == 1
    assert any("names 4 nodes, of which 2 are in the series" in note for note in graph.notes)
    assert "only the series has 'c', 'd'" in graph.warnings[0]
    assert read_graph(write("from,to\na,b\na,y\n"), NODES, GraphOptions(partial_graph=True)).warnings == ()


REFUSED = {
    "negative": (LIST.replace("0.25", "-0.25"), "line 3, column 'weight'", "negative"),
    "infinite": (LIST.replace("0.25", "inf"), "line 3, column 'weight'", "infinite"),
    "blank": (LIST.replace("0.25", ""), "line 3, column 'weight'", "missing"),
    "text": (LIST.replace("0.25", "near"), "line 3, column 'weight'", "not a number"),
    "negative in a matrix": ((-MATRIX).to_csv(), "line 2, column 'b'", "negative"),
    "no shared id": ("from,to\nx,y\n", "node ids", "shares no id"),
    "matrix of strangers": (
        MATRIX.rename(index="x{}".format, columns="x{}".format).to_csv(),
        "node ids",
        "shares no id",
    ),
    "unnamed numbers": ("a,b,0.5\nb,c,3\n", "line 1, column 3", "--data.edge_values"),
    "unclear name": (LIST.replace("weight", "value"), "line 2, column 'value'", "--data.edge_values"),
    "unclear matrix": ((MATRIX * 100).to_csv(), "line 2, column 'b'", "--data.edge_values"),
    "two meanings": ("from,to,weight,cost\na,b,1,2\n", "header", "--data.edge_columns from,to,cost"),
    "conflict": (LIST + "a,b,0.75\n", "line 5, column 'weight'", "--data.edge_duplicates"),
    "truncated": (LIST[:-3], "line 4", "truncated"),
    "neighbours in a row": ("a,b,c\nb,c,d\nc,a,d\nd,a,b\n", "line 1, column 3", "more than two nodes"),
    "neighbours in a cell": ('node,neighbours\na,"b,c"\nb,c\n', "column 'neighbours'", "several nodes"),
    "one blank id": (LIST.replace("b,c", ",c"), "line 3, column 'from'", "--data.fill_down true"),
    "blank id": (LIST.replace("b,c", "b,"), "line 3, column 'to'", "blank"),
    "swapped coordinates": ("id,lat,lon\na,-118,34\n", "line 2, column 'lat'", "latitude"),
    "coordinates without a header": ("a,34.1,-118.2\nb,34.2,-118.3\nc,34.3,-118\n", "line 1", "--data.edge_layout"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_each_fault_gets_file_place_and_fix(links, fault):
    content, place, words = REFUSED[fault]
    with pytest.raises(UserError, match=words) as caught:
        links(content)
    assert caught.value.file.endswith("edges.csv")
    assert caught.value.place == place


@pytest.mark.parametrize("size", [4, 5, 9])
def test_truncated_matrix_is_no_edge_list(links, size):
    text = pd.DataFrame(np.eye(size, k=1, dtype=int))[:-1].to_csv(header=False, index=False)
    with pytest.raises(UserError):
        links(text, tuple(map(str, range(size))))


def test_ids(links):
    assert set(links("from,to\n773869.0,7\n", ("007", "773869"))) == {("773869", "007")}
    assert set(links("from,to\n1,7\n1,007\n", ("007", "7", "1"))) == {("1", "7"), ("1", "007")}
    assert set(links("from,to\n1,7\n007,1\n", ("007", "1"))) == {("007", "1")}
    with pytest.raises(UserError, match="could be any of"):
        links("from,to\n1,7\n", ("07", "007", "1"))


def test_positions_counted_from_one_are_not_shifted_silently(links):
    with pytest.raises(UserError, match="edge_positions_from 1"):
        links("from,to\n1,2\n2,3\n", ("0", "1", "2"))
    assert set(links("from,to\n1,2\n2,3\n", edge_positions_from=1)) == {("a", "b"), ("b", "c")}


def test_coordinates_use_great_circles(links):
    text = "index,sensor_id,longitude,latitude\n0,a,179.9,80\n1,b,-179.1,80\n2,c,179.9,80.5\n3,z,179.9,80\n"
    weights = links(text, neighbours=1, kernel_width=20_000)
    assert set(weights) == {("a", "b"), ("b", "a"), ("c", "a")}
    metres = 2 * 6_371_009 * math.asin(math.cos(math.radians(80)) * math.sin(math.radians(0.5)))
    assert weights["a", "b"] == pytest.approx(math.exp(-((metres / 20_000) ** 2)), rel=1e-5)
    assert len(links("a,34.1,-118.2\nb,34.2,-118.3\n", edge_layout="coordinates")) == 2


def test_coordinates_follow_their_nodes(write):
    path = write("id,lon,lat\nb,20,2\na,10,1\n")
    np.testing.assert_array_equal(read_coordinates(path, ("a", "b", "c")), [[1, 10], [2, 20], [np.nan, np.nan]])
    graph = read_graph(write("id,x,y\na,1,2\nb,3,4\n"), ("a", "b")).undirected().select_nodes(np.array([1]))
    assert graph.coordinates.tolist() == [[4, 3]]


def test_grid_follows_ids_not_columns(links):
    nodes = ("c5", "c0", "c1", "c2", "c3", "c4")
    assert {end for start, end in links(None, nodes, grid="2x3") if start == "c5"} == {"c2", "c4"}
    assert links(None) == {}
    with pytest.raises(UserError, match="product is 4"):
        links(None, grid="3x3")


def test_node_values(write):
    assert read_node_values(write('Population,State\n"1,200",B\n7,a\nn/a,z\n'), ("a", "b")).tolist() == [7, 1200]
    assert read_node_values(write("9,100\n7,200\n"), ("007", "9")).tolist() == [200, 100]
    with pytest.raises(UserError, match="no value for 'c'"):
        read_node_values(write("a,1\n"), ("a", "c"))


@pytest.mark.realdata
def test_published_graph_files_agree(read, links, real_data):
    folder = real_data / "metr-la-week"
    nodes = read(folder / "los_speed.csv", start="2012-03-01", frequency="5min").nodes
    assert links(folder / "adj_mx.pkl", nodes).keys() == links(folder / "edges.csv", nodes).keys()
    assert len(links(folder / "adj_mx.pkl", nodes)) == 1515
