import pytest

from dendropy_qbd import FileError, GaussianTraitModel, TreeError, read_tree, read_trees

from ..support import parse_newick

NETWORK = "((a:2,(b:1)#H1:1):1,(#H1:0.5,c:1.5):1);"


@pytest.mark.parametrize(
    "text",
    [
        NETWORK,
        "((a:2,(b:1)#H1:1::0.7):1,(#H1:0.5::0.3,c:1.5):1);",
        "((a,(b)#H1:::0.7),(#H1:::0.3,c));",
        NETWORK.replace("#H1", "x#LGT2"),
        NETWORK.replace("#H1", "#1"),
        NETWORK.replace("#H1", "#H1[&gamma=0.5]"),
        "((a:2,b#H1:1):1,(#H1:0.5,c:1.5):1);",
        f"#NEXUS\nbegin trees; tree t = {NETWORK} end;",
        "#NEXUS\nbegin trees; translate 1 a, 2 b, 3 #H1; tree t = ((1:2,(2:1)#H1:1):1,3:1); end;",
        f"#NEXUS\nbegin networks; network n = {NETWORK} end;",
        '<nexml><trees><network id="n"/></trees></nexml>',
    ],
)
def test_network_is_rejected(tmp_path, text):
    (path := tmp_path / "input").write_text(text)
    with pytest.raises(TreeError, match="is a phylogenetic network"):
        read_tree(path)
    with pytest.raises(TreeError, match="is a phylogenetic network"):
        list(read_trees(path))


def test_network_parsed_by_dendropy_is_rejected():
    with pytest.raises(TreeError, match="is a phylogenetic network"):
        GaussianTraitModel(parse_newick(NETWORK), {"a": 1, "b": 2, "c": 4})


@pytest.mark.parametrize(
    "text",
    [
        "((a #1:1,b #1:1) #1:1,c:2);",
        "((a#1:1,b:1)#1:1,c#2:2)#1;",
        "((a#H1:1,b#H1:1):1,c#H2:2);",
        "(('#1':1,'#2':1):1,'#H1':2);",
    ],
)
def test_hash_sign_in_labels_is_accepted(tmp_path, text):
    (path := tmp_path / "input").write_text(text)
    assert len(read_tree(path).leaf_nodes()) == 3


def test_second_colon_in_tree_is_syntax_error(tmp_path):
    (path := tmp_path / "input").write_text("((a#1:1,b:1):1,c:2:3);")
    with pytest.raises(FileError, match="second ':'"):
        read_tree(path)
