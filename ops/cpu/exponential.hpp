// Vector powers and logarithms of two, from their series, to the precision of the type.
#pragma once

#include <limits>

#include "simd.hpp"

namespace ctorch::cpu {

constexpr double ln2 = 0.693147180559945309417;

template <class T>
struct Format {
    static constexpr int mantissa = std::numeric_limits<T>::digits - 1;
    static constexpr int bias = std::numeric_limits<T>::max_exponent - 1;
    // Exponents within this leave room to scale and add without overflow or subnormals.
    static constexpr T reach = T(bias * 4 / 5);
};

constexpr double power_coefficient(int k) {
    return k == 0 ? 1 : power_coefficient(k - 1) * ln2 / k;
}

// 2^x for |x| <= Format::reach. NaN stays NaN.
template <class V>
CTORCH_INLINE V power_of_two(V x) {
    using T = Element<V>;
    constexpr int degree = sizeof(T) == 4 ? 6 : 12, mantissa = Format<T>::mantissa;
    // Adding this rounds to an integer, and leaves the biased exponent in the low bits.
    constexpr T shifter = T(3) * T(Index(1) << (mantissa - 1)) + Format<T>::bias;
    using Unsigned = Vec<std::make_unsigned_t<Element<Bits<V>>>, lanes<V>>;
    const V shifted = x + shifter, fraction = x - (shifted - shifter);
    V series = splat(T(power_coefficient(degree)));
    unroll<degree>([&](auto k) CTORCH_ALWAYS {
        constexpr T coefficient = T(power_coefficient(degree - 1 - k));
        series = series * fraction + coefficient;
    });
    return series * V(Unsigned(shifted) << mantissa);
}

// The natural logarithm of positive normal numbers.
template <class V>
CTORCH_INLINE V logarithm(V x) {
    using T = Element<V>;
    constexpr int terms = sizeof(T) == 4 ? 5 : 11, mantissa = Format<T>::mantissa;
    using Unsigned = Vec<std::make_unsigned_t<Element<Bits<V>>>, lanes<V>>;
    const auto exponent =
        Bits<V>(Unsigned(x) - Unsigned(splat(T(0.70710678118654752)))) >> mantissa;
    const V near_one = V(Unsigned(x) - (Unsigned(exponent) << mantissa));
    const V z = (near_one - 1) / (near_one + 1), squared = z * z;
    V series{};
    unroll<terms>([&](auto k) CTORCH_ALWAYS {
        series = series * squared + T(2.0 / (2 * (terms - 1 - k) + 1));
    });
    return series * z + __builtin_convertvector(exponent, V) * T(ln2);
}

}  // namespace ctorch::cpu
