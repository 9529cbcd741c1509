"""The paper's 21 covariance updates, one formula each, with the corrections in docs/model.md."""

import numpy as np


def root_det(matrices):
    return np.linalg.det(matrices) ** (1 / matrices.shape[-1])


def unit_det(matrices):
    return matrices / root_det(matrices)[..., None, None]


def diag(matrices):
    return matrices * np.eye(matrices.shape[-1])


def trace(matrices):
    return np.trace(matrices, axis1=-2, axis2=-1)


def times(volumes, matrices):
    return np.reshape(volumes, (-1, 1, 1)) * matrices


def descending_eigen(matrices):
    values, vectors = np.linalg.eigh(matrices)
    return values[:, None, ::-1] * np.eye(values.shape[1]), vectors[:, :, ::-1]


def mm_orientation(scatter, shape, axes, n_steps=3000):
    """Minimise Σ tr(Y Γ Δ⁻¹ Γ′) by majorisation. Any volumes are already divided out of Y."""
    largest = np.linalg.eigvalsh(scatter)[:, -1]
    for _ in range(n_steps):
        leaning = np.linalg.inv(shape) @ axes.T
        left, _, right = np.linalg.svd((leaning @ scatter - times(largest, leaning)).sum(axis=0))
        axes = right.T @ left.T
    return axes


def row_update(code, scatter, sizes, n_cols, old_volume, old_shape, old_axes):
    """Return Σ for each state, from the scatter Y and the expected number of matrices."""
    size = scatter.shape[1]
    eye, pooled, count = np.eye(size), scatter.sum(axis=0), sizes.sum()
    scaled = times(1 / old_volume, scatter)

    def own_volume(shape):
        return trace(scatter @ np.linalg.inv(shape)) / (size * n_cols * sizes)

    if code in ("EVE", "VVE"):
        axes = mm_orientation(scaled, old_shape, old_axes)
        spread = diag(axes.T @ scatter @ axes)
        shape = axes @ unit_det(spread) @ axes.T
        if code == "VVE":
            return times(root_det(spread) / (n_cols * sizes), shape)
        return trace(np.linalg.inv(shape) @ scatter).sum() / (size * n_cols * count) * shape
    if code in ("EEV", "VEV"):
        values, vectors = descending_eigen(scatter)
        if code == "EEV":
            total = values.sum(axis=0)
            return root_det(total) / (n_cols * count) * vectors @ unit_det(total) @ vectors.mT
        shape = unit_det(times(1 / old_volume, values).sum(axis=0))
        volume = trace(values @ np.linalg.inv(shape)) / (size * n_cols * sizes)
        return times(volume, vectors @ shape @ vectors.mT)
    vei, vee = unit_det(diag(scaled.sum(axis=0))), unit_det(scaled.sum(axis=0))
    return {
        "EII": trace(pooled) / (size * n_cols * count) * eye,
        "VII": times(trace(scatter) / (size * n_cols * sizes), eye),
        "EEI": root_det(diag(pooled)) / (n_cols * count) * unit_det(diag(pooled)),
        "VEI": times(own_volume(vei), vei),
        "EVI": root_det(diag(scatter)).sum() / (n_cols * count) * unit_det(diag(scatter)),
        "VVI": times(root_det(diag(scatter)) / (n_cols * sizes), unit_det(diag(scatter))),
        "EEE": pooled / (n_cols * count),
        "VEE": times(own_volume(vee), vee),
        "EVV": root_det(scatter).sum() / (n_cols * count) * unit_det(scatter),
        "VVV": times(1 / (n_cols * sizes), scatter),
    }[code]


def col_update(code, scatter, old_shape, old_axes):
    """Return Ψ for each state, from the scatter W."""
    pooled = scatter.sum(axis=0)
    if code == "VE":
        axes = mm_orientation(scatter, old_shape, old_axes)
        return axes @ unit_det(diag(axes.T @ scatter @ axes)) @ axes.T
    values, vectors = descending_eigen(scatter)
    return {
        "II": np.eye(scatter.shape[1]),
        "EI": unit_det(diag(pooled)),
        "VI": unit_det(diag(scatter)),
        "EE": unit_det(pooled),
        "EV": vectors @ unit_det(values.sum(axis=0)) @ vectors.mT,
        "VV": unit_det(scatter),
    }[code]
