"""Types of blood cell from their genes, in an AnnData, beside the usual ways to cluster them.

    pip install scanpy
    python examples/cells.py

The data are 700 cells and 765 genes of 10x Genomics' PBMC 68k, as scanpy ships them, with their
annotation in ten types, `bulk_labels`. No fit here sees the types.
"""

import scanpy
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from typoclass import TypologicalPCA

N_CLUSTERS, N_COMPONENTS = 10, 20


def main() -> None:
    cells = scanpy.datasets.pbmc68k_reduced().raw.to_adata()  # sparse logarithms of counts
    types = cells.obs["bulk_labels"]
    model = TypologicalPCA(N_CLUSTERS, reduce=N_COMPONENTS).fit(cells)

    scores = PCA(N_COMPONENTS, random_state=0).fit_transform(cells.X)
    found = {
        "typoclass": model.labels_,
        "PCA and KMeans": KMeans(N_CLUSTERS, n_init=10, random_state=0).fit_predict(scores),
        "PCA and GaussianMixture": GaussianMixture(
            N_CLUSTERS, n_init=10, random_state=0
        ).fit_predict(scores),
        "scanpy's Louvain, as shipped": cells.obs["louvain"],
    }
    print(f"{cells.n_obs} cells, {cells.n_vars} genes. ARI against the types:")
    for name, labels in found.items():
        print(f"  {name}: {adjusted_rand_score(types, labels):.2f}")

    print("\nEach cluster's commonest type, and the genes that vary most along its first axis")
    for i, fit in enumerate(model.clusters_):
        shares = types[model.labels_ == i].value_counts(normalize=True)
        genes = ", ".join(fit.loadings.iloc[:, 0].abs().nlargest(3).index)
        size = model.cluster_sizes_[i]
        print(f"  cluster {i}: {size} cells, {shares.iloc[0]:.0%} {shares.index[0]}; {genes}")


if __name__ == "__main__":
    main()
