import figtree.application.FigTreeNexusImporter;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.TreeSet;
import jebl.evolution.graphs.Node;
import jebl.evolution.trees.RootedTree;
import jebl.evolution.trees.RootedTreeUtils;

/** Prints each node's mean, upper limit and tips, tab-separated, as FigTree's own importer reads them. */
public class FigTreeNodes {
    public static void main(String[] arguments) throws Exception {
        var importer = new FigTreeNexusImporter(Files.newBufferedReader(Path.of(arguments[0])));
        var tree = (RootedTree) importer.importNextTree();
        for (Node node : tree.getNodes()) {
            var tips = new TreeSet<String>();
            if (tree.isExternal(node)) tips.add(tree.getTaxon(node).getName());
            for (Node tip : RootedTreeUtils.getDescendantTips(tree, node)) tips.add(tree.getTaxon(tip).getName());
            var interval = (Object[]) node.getAttribute(arguments[1] + "_95%_HPD");
            System.out.println(node.getAttribute(arguments[1] + "_mean") + "\t" + interval[1] + "\t" + String.join("\t", tips));
        }
    }
}
