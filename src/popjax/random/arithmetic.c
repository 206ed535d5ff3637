/* Elementary functions that vectorise. The files of this folder that follow in the alphabet use them. */

/* Of a positive number. */
INLINE float logarithm(float x) {
    int32_t exponent = (as_bits(x) - 0x3F3504F3) >> 23;  // what is left lies within a factor of root 2 of 1
    float left = as_float(as_bits(x) - exponent * (1 << 23)), v = (left - 1) / (left + 1), s = v * v;
    return exponent * 0.693147181f + 2 * v * (1 + s * (1.f / 3 + s * (1.f / 5 + s * (1.f / 7 + s * (1.f / 9)))));
}

/* Of a number from -87 to 0. */
INLINE float exponential(float x) {
    float power = floorf(x * 1.44269504f + 0.5f), r = x - power * 0.693359375f + power * 2.12194440e-4f;
    float series = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040)));
    return (1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * series)))) * as_float(((int32_t)power + 127) << 23);
}

/* log(1 - p) / p for p from 0 to 1/2, by the series of atanh. */
INLINE float log_miss_ratio(float p) {
    float scale = 1 / (2 - p), s = p * scale * p * scale;
    float rest = 1.f / 7 + s * (1.f / 9 + s * (1.f / 11 + s * (1.f / 13 + s * (1.f / 15))));
    return -2 * scale * (1 + s * (1.f / 3 + s * (1.f / 5 + s * rest)));
}

INLINE float log_twice_tail(float score) {
    float x = least(fabsf(score), 6.5f);
    float rest = -0.000462198439f + x * (1.34671332e-06f + x * (3.48558702e-06f - x * 2.17583795e-07f));
    return x * (-0.797909287f + x * (-0.318119874f + x * (-0.036848917f + x * (0.00546035823f + x * rest))));
}
