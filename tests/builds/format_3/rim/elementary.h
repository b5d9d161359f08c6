/* sin, cos, exp, ln and pow on whole vectors, within 2 ulp with or without fused multiply-add; the other functions lane
 * by lane. A lane's result depends on its own arguments alone. The polynomials are Chebyshev fits. Part of lanes.h. */
#ifndef HYBRIDC_ELEMENTARY_H
#define HYBRIDC_ELEMENTARY_H

#define HC_FUNCTION static inline __attribute__((unused))
#define HC_LANEWISE(name, parameters, value)                       \
    static __attribute__((noinline, unused)) vec name parameters { \
        vec result = {0};                                          \
        HC_FOR_LANES(i) result[i] = value;                         \
        return result;                                             \
    }
HC_LANEWISE(hc_library_sin, (vec a), sin(a[i]))
HC_LANEWISE(hc_library_cos, (vec a), cos(a[i]))
HC_LANEWISE(hc_library_pow, (vec a, vec b), pow(a[i], b[i]))
HC_LANEWISE(hc_tan, (vec a), tan(a[i]))
HC_LANEWISE(hc_asin, (vec a), asin(a[i]))
HC_LANEWISE(hc_acos, (vec a), acos(a[i]))
HC_LANEWISE(hc_atan, (vec a), atan(a[i]))
HC_LANEWISE(hc_sinh, (vec a), sinh(a[i]))
HC_LANEWISE(hc_cosh, (vec a), cosh(a[i]))
HC_LANEWISE(hc_tanh, (vec a), tanh(a[i]))
HC_LANEWISE(hc_atan2, (vec a, vec b), atan2(a[i], b[i]))
HC_LANEWISE(hc_hypot, (vec a, vec b), hypot(a[i], b[i]))

/* A part that is zero counts as +0, which settles the side of a branch cut. <complex.h> would take the name I. */
HC_INLINE double _Complex hc_complex(double x, double y) {
    double _Complex z = x == 0 ? 0 : x;
    __imag__ z = y == 0 ? 0 : y;
    return z;
}

#define HC_PRINCIPAL_VALUE(name, function)                                                 \
    HC_LANEWISE(hc_##name##_real, (vec x, vec y), __real__ function(hc_complex(x[i], y[i]))) \
    HC_LANEWISE(hc_##name##_imag, (vec x, vec y), __imag__ function(hc_complex(x[i], y[i])))
HC_PRINCIPAL_VALUE(sqrt, __builtin_csqrt)
HC_PRINCIPAL_VALUE(ln, __builtin_clog)
HC_PRINCIPAL_VALUE(asin, __builtin_casin)
HC_PRINCIPAL_VALUE(acos, __builtin_cacos)
HC_PRINCIPAL_VALUE(atan, __builtin_catan)

/* x / (x^2 + y^2), scaled so that the squares neither overflow nor underflow. */
HC_FUNCTION vec hc_reciprocal_real(vec x, vec y) {
    const vec inverse = 1 / hc_max(hc_abs(x), hc_abs(y)), a = x * inverse, b = y * inverse;
    return a / (a * a + b * b) * inverse;
}

HC_FUNCTION vec hc_reciprocal_imag(vec x, vec y) { return -hc_reciprocal_real(y, x); }

typedef uint64_t hc_bits __attribute__((vector_size(8 * HC_LANES)));

/* Adding this rounds to a whole number, and leaves that number in the sum's low bits. */
#define HC_ROUNDER 0x1.8p52
/* The first part has 32 bits, so its product with an exponent is exact. */
#define HC_LN2_HIGH 0x1.62e42feep-1
#define HC_LN2_LOW 0x1.a39ef35793c76p-33
#define HC_LARGEST_ANGLE 1e6 /* fewer than 2^20 quarter turns */

/* Horner's rule on the even and the odd terms apart, which halves the chain of dependent steps. */
HC_INLINE vec hc_series(vec x, int pairs, const double *c) {
    const vec square = x * x;
    vec sum = c[2 * pairs - 2] + c[2 * pairs - 1] * x;
    HC_UNROLL(6) for (int i = pairs - 2; i >= 0; i--) sum = sum * square + (c[2 * i] + c[2 * i + 1] * x);
    return sum;
}

/* sin(x + quarters * pi / 2). Cody and Waite's reduction: pi / 2 is taken in parts of 33 bits, whose multiples are exact. */
HC_INLINE vec hc_wave(vec x, unsigned quarters) {
    static const double odd[] = {-0.16666666666666666,   0.008333333333330936,    -0.00019841269836740532,
                                 2.7557316093198404e-06, -2.5051129896450185e-08, 1.5917988979397435e-10};
    static const double even[] = {0.041666666666666664,   -0.0013888888888887389, 2.48015872987544e-05,
                                  -2.755731726587808e-07, 2.087614504941318e-09,  -1.138254464534925e-11};
    const vec rounded = x * 0x1.45f306dc9c883p-1 + HC_ROUNDER, n = rounded - HC_ROUNDER;
    const vec coarse = x - n * 0x1.921fb544p0, fine = n * 0x1.0b4611a6p-34, high = coarse - fine;
    const vec low = (((coarse - high) - fine) - n * 0x1.3198a2ep-69) - n * 0x1.b839a252049c1p-104;
    const vec r = high + low, z = r * r;
    const hc_bits quadrant = (hc_bits)rounded + quarters;
    const vec sine = high + (r * z * hc_series(z, 3, odd) + low), cosine = 1 + z * (z * hc_series(z, 3, even) - 0.5);
    return (vec)((hc_bits)hc_where((hc_flags)(-(quadrant & 1)), cosine, sine) ^ (quadrant >> 1 << 63));
}

HC_FUNCTION vec hc_sin(vec x) {
    const vec value = hc_where(x == 0, x, hc_wave(x, 0));
    const hc_flags far = hc_abs(x) > HC_LARGEST_ANGLE;
    return __builtin_expect(hc_any(far), 0) ? hc_where(far, hc_library_sin(x), value) : value;
}

HC_FUNCTION vec hc_cos(vec x) {
    const vec value = hc_wave(x, 1);
    const hc_flags far = hc_abs(x) > HC_LARGEST_ANGLE;
    return __builtin_expect(hc_any(far), 0) ? hc_where(far, hc_library_cos(x), value) : value;
}

/* exp(x + small) = 2^n exp(r). The power of two comes in two factors, so that it overflows and underflows as it should. */
HC_INLINE vec hc_exp_of_sum(vec x, vec small) {
    static const double c[] = {0.1666666666666667,    0.04166666666666667,    0.0083333333333259,     0.0013888888888883581,
                               0.00019841269875637497, 2.4801587326131077e-05, 2.755725436822675e-06, 2.755727290616548e-07,
                               2.510564479145537e-08, 2.091499245327924e-09};
    x = hc_where(x > 720, hc_splat(720), hc_where(x < -760, hc_splat(-760), x));
    const vec n = (x * 0x1.71547652b82fep0 + HC_ROUNDER) - HC_ROUNDER;
    const vec high = x - n * HC_LN2_HIGH, low = small - n * HC_LN2_LOW, r = high + low;
    const vec half = 0.5 * n + HC_ROUNDER, rest = (n - (half - HC_ROUNDER)) + HC_ROUNDER;
    const vec value = 1 + (high + (low + r * r * (0.5 + r * hc_series(r, 5, c))));
    return value * (vec)(((hc_bits)half + 1023) << 52) * (vec)(((hc_bits)rest + 1023) << 52);
}

HC_FUNCTION vec hc_exp(vec x) { return hc_exp_of_sum(x, hc_splat(0)); }

/* For positive x, the m between sqrt(1/2) and sqrt(2) with x = m * 2^exponent. */
HC_INLINE vec hc_mantissa(vec x, vec *exponent) {
    const hc_flags subnormal = x < 0x1p-1022;
    const hc_bits root = (hc_bits)hc_splat(0x1.6a09e667f3bcdp-1);
    const hc_bits moved = (hc_bits)hc_where(subnormal, x * 0x1p54, x) + ((hc_bits)hc_splat(1) - root);
    const vec biased = (vec)((moved >> 52) | (hc_bits)hc_splat(HC_ROUNDER)) - HC_ROUNDER;
    *exponent = biased - hc_where(subnormal, hc_splat(1023 + 54), hc_splat(1023));
    return (vec)((moved << 12 >> 12) + root);
}

/* With s = (m - 1) / (m + 1), ln m = 2 atanh s = s * (2 + this). */
HC_INLINE vec hc_atanh_excess(vec s) {
    static const double c[] = {0.6666666666666666,  0.4000000000000088,  0.28571428570801954, 0.22222222392089008,
                               0.18181795600060793, 0.15386241881938595, 0.13268714792348096, 0.1308723619665962};
    return s * s * hc_series(s * s, 4, c);
}

HC_FUNCTION vec hc_ln(vec x) {
    vec exponent;
    const vec f = hc_mantissa(x, &exponent) - 1, s = f / (2 + f);
    const vec value = exponent * HC_LN2_HIGH + (f - (s * (f - hc_atanh_excess(s)) - exponent * HC_LN2_LOW));
    const vec special = hc_where(x == 0, hc_splat(-INFINITY), hc_where(x < 0, hc_splat(NAN), x));
    return hc_where((x > 0) & (x < INFINITY), value, special);
}

/* The leading 26 bits. The product of two such numbers is exact. */
HC_INLINE vec hc_leading(vec x) { return (vec)((hc_bits)x >> 27 << 27); }

/* exp(b ln a), with ln a as a sum of two numbers that is right to 2^-59. That suffices for exponents up to 32. */
HC_FUNCTION vec hc_pow(vec a, vec b) {
    vec exponent;
    const vec m = hc_mantissa(a, &exponent), inverse = 1 / (m + 1);
    const vec s = hc_leading((m - 1) * inverse), divisor = hc_leading(m + 1);
    const vec s_low = (((m - 1) - s * divisor) - s * (m - (divisor - 1))) * inverse;
    const vec tail = (s + s_low) * hc_atanh_excess(s + s_low) + (2 * s_low + exponent * HC_LN2_LOW);
    const vec ln = hc_leading(exponent * HC_LN2_HIGH + 2 * s + tail), ln_low = ((exponent * HC_LN2_HIGH - ln) + 2 * s) + tail;
    const vec value = hc_exp_of_sum(hc_leading(b) * ln, (b - hc_leading(b)) * ln + b * ln_low);
    const hc_flags special = ~((a > 0) & (a < INFINITY) & (hc_abs(b) <= 32));
    return __builtin_expect(hc_any(special), 0) ? hc_where(special, hc_library_pow(a, b), value) : value;
}

#endif
