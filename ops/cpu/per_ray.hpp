// Siddon one ray at a time, for tilted detectors and free rays.
#pragma once

#include <vector>

#include "runtime.hpp"
#include "simd.hpp"

namespace ctorch::cpu::per_ray {

// Calls body(flat index, ray) for rays [first, last).
template <int D, class Body>
CTORCH_INLINE void for_rays(const Scan& scan, Index first, Index last, Body&& body) {
    Index col = first % scan.cols, row = first / scan.cols % scan.rows;
    Index view = first / scan.cols / scan.rows;
    for (Index i = first; i < last; ++i) {
        body(i, ray_of<D>(scan, view, row, col));
        if (++col < scan.cols) continue;
        col = 0;
        if (++row == scan.rows) row = 0, ++view;
    }
}

template <int D, class Body>
void for_rays_in_parallel(const Scan& scan, int threads, Body&& body) {
    constexpr Index chunk = 512;
    const Index rays = ray_count(scan);
    parallel_for(ceil_div(rays, chunk), threads, [&](Index task, int worker) {
        for_rays<D>(scan, task * chunk, std::min(rays, (task + 1) * chunk),
                    [&](Index i, const Ray<D>& ray) { body(i, ray, worker); });
    });
}

// The voxels on one ray and the share of the ray in each, found once for the whole batch.
template <class T>
struct alignas(64) Trace {
    std::vector<Index> offsets;
    std::vector<T> shares;

    explicit Trace(const Scan& scan)
        : offsets(scan.shape[0] + scan.shape[1] + scan.shape[2]), shares(offsets.size()) {}

    template <int D>
    Index follow(const Ray<D>& ray, const Box<D>& box) {
        Index count = 0;
        Index* __restrict where = offsets.data();
        T* __restrict share = shares.data();
        walk(ray, box, [&](Index offset, double t0, double t1, int) {
            where[count] = offset;
            share[count++] = T(t1 - t0);
        });
        return count;
    }
};

template <int D, class T>
void project(const Scan& scan, Index batch, const T* volume, T* data, int threads) {
    const Box<D> box = whole_grid<D>(scan);
    std::vector<Trace<T>> traces(threads, Trace<T>(scan));
    for_rays_in_parallel<D>(scan, threads, [&](Index i, const Ray<D>& ray, int worker) {
        Trace<T>& trace = traces[worker];
        const Index count = trace.follow(ray, box);
        const double length = count ? length_of(ray, scan.spacing) : 0;
        for (Index b = 0; b < batch; ++b) {
            const T* voxels = volume + b * voxel_count(scan);
            double total = 0;
            for (Index k = 0; k < count; ++k) total += trace.shares[k] * voxels[trace.offsets[k]];
            data[b * ray_count(scan) + i] = T(total * length);
        }
    });
}

// The axis across which slabs cut the fewest rays.
template <int D>
int slab_axis(const Scan& scan, int threads) {
    double cuts[D] = {};
    const Index rays = ray_count(scan);
    for (Index i = 0; i < rays; i += rays / 257 + 1)
        for_rays<D>(scan, i, i + 1, [&](Index, const Ray<D>& ray) {
            for (int a = 0; a < D; ++a) cuts[a] += std::abs(ray.axis[a].delta) / scan.shape[a];
        });
    for (int a = 0; a < D; ++a)
        if (scan.shape[a] < threads) cuts[a] = never;
    return int(std::min_element(cuts, cuts + D) - cuts);
}

// Each thread owns a slab of the volume: no atomics, and the same bits on every run.
template <int D, class T>
void backproject(const Scan& scan, Index batch, const T* data, T* volume, int threads) {
    fill_with_zeros(volume, batch * voxel_count(scan), threads);
    const int axis = slab_axis<D>(scan, threads);
    const Index slabs = std::min<Index>(threads, scan.shape[axis]), rays = ray_count(scan);
    parallel_for(slabs, threads, [&](Index slab, int) {
        Box<D> box = whole_grid<D>(scan);
        box.low[axis] = split_at(scan.shape[axis], slabs, slab);
        box.high[axis] = split_at(scan.shape[axis], slabs, slab + 1);
        Trace<T> trace(scan);
        for_rays<D>(scan, 0, rays, [&](Index i, const Ray<D>& ray) {
            const Index count = trace.follow(ray, box);
            if (count == 0) return;
            const double length = length_of(ray, scan.spacing);
            for (Index b = 0; b < batch; ++b) {
                T* voxels = volume + b * voxel_count(scan) + box.low[axis] * box.stride[axis];
                const T value = T(data[b * rays + i] * length);
                for (Index k = 0; k < count; ++k) voxels[trace.offsets[k]] += trace.shares[k] * value;
            }
        });
    });
}

template <int D, class T>
void ray_gradient(const Scan& scan, Index batch, const T* volume, const T* data, double* gradient,
                  int threads) {
    const Box<D> box = whole_grid<D>(scan);
    const Index rays = ray_count(scan), voxels = voxel_count(scan);
    for_rays_in_parallel<D>(scan, threads, [&](Index i, const Ray<D>& ray, int) {
        auto value_at = [&](Index offset) {
            double value = 0;
            for (Index b = 0; b < batch; ++b)
                value += double(data[b * rays + i]) * volume[b * voxels + offset];
            return value;
        };
        end_gradient(ray, box, scan.spacing, value_at, gradient + i * 2 * D);
    });
}

}  // namespace ctorch::cpu::per_ray
