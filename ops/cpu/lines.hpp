// Siddon in 2D, line by line along each ray's dominant axis.
//
// Within one line of pixels a ray touches at most two neighbours. Their weights are computed a
// vector of lines at a time, and then applied to a copy of the image that has the batch innermost,
// so that one load serves both pixels of several images.
#pragma once

#include <vector>

#include "per_ray.hpp"

namespace ctorch::cpu::lines {

constexpr int max_tile_lines = 256;
constexpr int margin = 2;  // zero pixels at each end of a line, for rays at the border

// `Channels` images, laid out for the rays that run mainly along `axis`.
template <class T, int Channels>
struct Layout {
    int axis;
    Index lines, pixels, pitch, tiles;

    Layout(const Scan& scan, int axis, int min_tiles)
        : axis(axis), lines(scan.shape[axis]), pixels(scan.shape[1 - axis]) {
        // An odd number of cache lines, so that successive lines fall into different cache sets.
        constexpr Index cache_line = 64 / sizeof(T);
        pitch = (ceil_div((pixels + 2 * margin) * Channels, cache_line) | 1) * cache_line;
        const Index tile_lines = max_tile_lines / (Channels > 2 ? 4 : 1);
        tiles = std::min(lines, round_up(ceil_div(lines, tile_lines), min_tiles));
    }

    Index size() const { return lines * pitch; }
    Index first_line(Index tile) const { return split_at(lines, tiles, tile); }

    Index offset(Index y, Index x) const {
        return (axis == 0 ? y : x) * pitch + ((axis == 0 ? x : y) + margin) * Channels;
    }
};

inline int dominant_axis(const Ray<2>& ray) {
    return std::abs(ray.axis[0].delta) >= std::abs(ray.axis[1].delta) ? 0 : 1;
}

// The part of one ray in one tile: for each line, the lower pixel and the two weights.
template <class T, int Channels>
struct Crossings {
    static constexpr int W = width<T>;
    using Offsets = Vec<std::int32_t, W>;

    alignas(64) std::int32_t offsets[max_tile_lines + W];
    alignas(64) T weights[2 * (max_tile_lines + W)];
    int count;
    Index origin;
    T line_length;

    CTORCH_INLINE bool find(const Ray<2>& ray, const double* spacing,
                            const Layout<T, Channels>& layout, Index tile) {
        const Track &along = ray.axis[layout.axis], &across = ray.axis[1 - layout.axis];
        const double low = double(layout.first_line(tile)), high = double(layout.first_line(tile + 1));
        double t0 = 0, t1 = 1;
        if (along.delta == 0 || !along.clip(low, high, t0, t1) ||
            !across.clip(0, double(layout.pixels), t0, t1))
            return false;
        // Where the tile's own edge ends the ray, that edge is used as it is, without rounding.
        const bool rising = along.delta > 0;
        const double t_low = rising ? t0 : t1, t_high = rising ? t1 : t0;
        const double from = t_low == along.time_at(low) ? low : greater(along.at(t_low), low);
        const double to = t_high == along.time_at(high) ? high : lesser(along.at(t_high), high);
        if (!(from < to)) return false;
        const Index first = Index(from);
        count = int(Index(to) - first + (double(Index(to)) < to));

        // Positions count from the nearest face, where a shallow ray needs all the precision.
        const double slope = across.delta * along.inverse;
        const double entry = lesser(greater(across.at(t_low), 0), double(layout.pixels));
        if (!(std::abs(entry + slope * (to - from) - 0.5 * layout.pixels) < 0.5 * layout.pixels + 0.5))
            return false;  // ends so far away that the ray's position is lost to rounding
        const Index face = Index(entry + 0.5);
        const T position = T(entry - double(face) - slope * (from - double(first)));
        origin = first * layout.pitch + (face + margin) * Channels;
        line_length = T(length_of(ray, spacing) * std::abs(along.inverse));
        weigh(position, T(slope), T(from - double(first)), T(to - double(first)), int(layout.pitch));
        return true;
    }

private:
    CTORCH_INLINE void weigh(T position, T slope, T from, T to, int pitch) {
        const T lines_per_pixel = 1 / std::abs(slope);
        const T descent = std::min(slope, T(0));
        Vec<T> line = iota<T>();
        Offsets line_offset = __builtin_convertvector(line, Offsets) * pitch;
        for (int k = 0; k < count; k += W, line += T(W), line_offset += W * pitch) {
            const Vec<T> start = max(line, splat(from));
            const Vec<T> length = min(line + 1, splat(to)) - start;
            const Vec<T> lowest = position + start * slope + length * descent;
            Offsets pixel = __builtin_convertvector(lowest, Offsets);
            const auto rounded_up = __builtin_convertvector(pixel, Vec<T>) > lowest;
            pixel += __builtin_convertvector(rounded_up, Offsets);
            const Vec<T> room = __builtin_convertvector(pixel + 1, Vec<T>) - lowest;
            const Vec<T> lower = min(room * lines_per_pixel, length), upper = length - lower;
            store(offsets + k, line_offset + pixel * Channels);
            store(weights + 2 * k, shuffle<Zip<W, W, 1, 0>, W>(lower, upper));
            store(weights + 2 * k + W, shuffle<Zip<W, W, 1, 1>, W>(lower, upper));
        }
    }
};

// The two pixels of a crossing in all channels: one vector where they fit, and otherwise two.
template <class T, int Channels>
struct Pair {
    static constexpr int N = std::min(2 * Channels, width<T>), parts = 2 * Channels / N;
    struct Spread {
        static constexpr int lane(int i) { return i / Channels; }
    };

    static CTORCH_INLINE Vec<T, N> weight(const T* weights, int part) {
        if constexpr (parts == 2) {
            return splat(weights[part]);
        } else {
            const Vec<T, 2> both = load<T, 2>(weights);
            return shuffle<Spread, N>(both, both);
        }
    }
};

template <class T, int Channels>
CTORCH_INLINE void gather(const Crossings<T, Channels>& ray, const T* image, T* data, Index stride,
                          int channels) {
    using P = Pair<T, Channels>;
    constexpr int U = 4;
    Vec<T, P::N> sums[U][P::parts] = {};
    const T* pixels = image + ray.origin;
    auto add = [&](int k, int u) CTORCH_ALWAYS {
        for (int part = 0; part < P::parts; ++part)
            sums[u][part] += P::weight(ray.weights + 2 * k, part) *
                             load<T, P::N>(pixels + ray.offsets[k] + part * P::N);
    };
    int k = 0;
    for (; k + U <= ray.count; k += U) unroll<U>([&](auto u) CTORCH_ALWAYS { add(k + u, u); });
    for (; k < ray.count; ++k) add(k, 0);
    T totals[2 * Channels];
    for (int part = 0; part < P::parts; ++part)
        store(totals + part * P::N, (sums[0][part] + sums[1][part]) + (sums[2][part] + sums[3][part]));
    for (int c = 0; c < channels; ++c)
        data[c * stride] += (totals[c] + totals[Channels + c]) * ray.line_length;
}

template <class T, int Channels>
CTORCH_INLINE void scatter(const Crossings<T, Channels>& ray, const T* data, Index stride,
                           int channels, T* image) {
    using P = Pair<T, Channels>;
    Vec<T, P::N> values{};
    unroll<P::N>([&](auto i) CTORCH_ALWAYS {
        constexpr int c = i % Channels;
        values[int(i)] = c < channels ? data[c * stride] : 0;
    });
    values *= ray.line_length;
    T* pixels = image + ray.origin;
    const int count = ray.count;
#pragma GCC unroll 4
    for (int k = 0; k < count; ++k) {
        T* pair = pixels + ray.offsets[k];
        for (int part = 0; part < P::parts; ++part)
            store(pair + part * P::N, load<T, P::N>(pair + part * P::N) +
                                          P::weight(ray.weights + 2 * k, part) * values);
    }
}

// The image in both layouts.
template <class T, int Channels>
struct Copies {
    Layout<T, Channels> layouts[2];
    Scratch<T> memory;
    T* images[2];

    Copies(const Scan& scan, int min_tiles, int threads)
        : layouts{{scan, 0, min_tiles}, {scan, 1, min_tiles}} {
        const Index size = layouts[0].size() + layouts[1].size();
        images[0] = memory.reserve(size);
        images[1] = images[0] + layouts[0].size();
        fill_with_zeros(images[0], size, threads);
    }

    // Calls body(offset in the batch of images, value in one copy, value in the other).
    template <class Body>
    void for_pixels(int channels, int threads, Body&& body) {
        constexpr Index band = 16;
        const Index height = layouts[0].lines, across = layouts[0].pixels;
        parallel_for(ceil_div(height, band), threads, [&](Index task, int) {
            const Index last = std::min(height, (task + 1) * band);
            for (Index x0 = 0; x0 < across; x0 += band)
                for (int c = 0; c < channels; ++c)
                    for (Index y = task * band; y < last; ++y)
                        for (Index x = x0; x < std::min(across, x0 + band); ++x)
                            body((c * height + y) * across + x, images[0][layouts[0].offset(y, x) + c],
                                 images[1][layouts[1].offset(y, x) + c]);
        });
    }
};

template <class T, int Channels>
void project_channels(const Scan& scan, int channels, const T* volume, T* data, int threads) {
    constexpr Index chunk = 2048;
    Copies<T, Channels> copies(scan, 1, threads);
    copies.for_pixels(channels, threads, [&](Index i, T& a, T& b) { a = b = volume[i]; });
    const Index rays = ray_count(scan);
    parallel_for(ceil_div(rays, chunk), threads, [&](Index task, int) {
        const Index first = task * chunk, last = std::min(rays, first + chunk);
        for (int c = 0; c < channels; ++c) std::fill_n(data + c * rays + first, last - first, T(0));
        Crossings<T, Channels> crossings;
        for (Index tile = 0; tile < std::max(copies.layouts[0].tiles, copies.layouts[1].tiles); ++tile)
            per_ray::for_rays<2>(scan, first, last, [&](Index i, const Ray<2>& ray) CTORCH_ALWAYS {
                const int axis = dominant_axis(ray);
                const auto& layout = copies.layouts[axis];
                if (tile < layout.tiles && crossings.find(ray, scan.spacing, layout, tile))
                    gather(crossings, copies.images[axis], data + i, rays, channels);
            });
    });
}

// Each task owns one tile of one layout: no atomics, and the same bits on every run.
template <class T, int Channels>
void backproject_channels(const Scan& scan, int channels, const T* data, T* volume, int threads) {
    Copies<T, Channels> copies(scan, threads, threads);
    const Index rays = ray_count(scan), upright = copies.layouts[0].tiles;
    parallel_for(upright + copies.layouts[1].tiles, threads, [&](Index task, int) {
        const int axis = task >= upright;
        Crossings<T, Channels> crossings;
        per_ray::for_rays<2>(scan, 0, rays, [&](Index i, const Ray<2>& ray) CTORCH_ALWAYS {
            if (dominant_axis(ray) == axis &&
                crossings.find(ray, scan.spacing, copies.layouts[axis], task - axis * upright))
                scatter(crossings, data + i, rays, channels, copies.images[axis]);
        });
    });
    copies.for_pixels(channels, threads, [&](Index i, T& a, T& b) { volume[i] = a + b; });
}

// Calls body(first image, images, Channels) with the narrowest layout for each group of images.
template <class T, int Channels = 1, class Body>
void for_groups(Index first, Index batch, Body&& body) {
    if constexpr (Channels < width<T>)
        if (batch - first > Channels) return for_groups<T, 2 * Channels>(first, batch, body);
    for (; batch - first > Channels / 2; first += Channels)
        body(first, int(std::min<Index>(Channels, batch - first)),
             std::integral_constant<int, Channels>{});
    if (first < batch) for_groups<T>(first, batch, body);
}

// Offsets within a tile are 32 bits wide.
inline bool suits(const Scan& scan) { return std::max(scan.shape[0], scan.shape[1]) < 1 << 18; }

template <class T>
void project(const Scan& scan, Index batch, const T* volume, T* data, int threads) {
    for_groups<T>(0, batch, [&](Index first, int channels, auto wide) {
        project_channels<T, wide>(scan, channels, volume + first * voxel_count(scan),
                                  data + first * ray_count(scan), threads);
    });
}

template <class T>
void backproject(const Scan& scan, Index batch, const T* data, T* volume, int threads) {
    for_groups<T>(0, batch, [&](Index first, int channels, auto wide) {
        backproject_channels<T, wide>(scan, channels, data + first * ray_count(scan),
                                      volume + first * voxel_count(scan), threads);
    });
}

}  // namespace ctorch::cpu::lines
