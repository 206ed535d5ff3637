/* `filter_scores`, as `scores.py` defines it. */

static uint32_t threefry(uint32_t key_0, uint32_t key_1, uint32_t left, uint32_t right) {
    static const int rotations[] = {13, 15, 26, 6, 17, 29, 16, 24};
    uint32_t words[] = {key_0, key_1, key_0 ^ key_1 ^ 0x1BD11BDA};
    left += words[0], right += words[1];
#pragma GCC unroll 20
    for (int done = 1; done <= 20; done++) {
        int by = rotations[(done - 1) % 8];
        left += right, right = (right << by | right >> (32 - by)) ^ left;
        if (done % 4 == 0) left += words[done / 4 % 3], right += words[(done / 4 + 1) % 3] + done / 4;
    }
    return right;
}

INLINE uint32_t scrambled(const uint32_t *keys, uint32_t column) {
    uint32_t bits = column + keys[0];
    bits = (bits ^ bits >> 17) * 0xED5AD4BB + keys[1];
    bits = (bits ^ bits >> 11) * 0xAC4C1B51;
    bits = (bits ^ bits >> 15) * 0x31848BAB;
    return bits ^ bits >> 14;
}

INLINE float minus_log2_tail(uint32_t random) {
    int32_t bits = as_bits((float)(int32_t)((random & 0x7FFFFFFF) | 1));
    int32_t exponent = (bits - 0x3F2AAAAB) >> 23;
    float u = as_float(bits - exponent * (1 << 23)) - 1, square = u * u;
    float a = 1.442693957f - 0.7213454949f * u, b = 0.4810265221f - 0.3608460684f * u;
    float c = 0.2844836889f - 0.2359147677f * u, d = 0.2525112562f - 0.2262896378f * u;
    return (float)(32 - exponent) - u * ((a + square * b) + square * square * (c + square * d));
}

INLINE float score_from(uint32_t random, float root) {
    float x = root - 1, square = x * x;
    float above = (1.737460084f + 2.195907796f * x) + square * (0.7573606611f + 0.06852062401f * x);
    float below = (1 + 1.456988832f * x) + square * (0.5871156496f + 0.05816096618f * x);
    return as_float(as_bits(x * above / below) ^ (~random & 0x80000000));
}

/* The operands are the seed, the step, the row and the columns. */
static void scores(const Row *operands, void *result, int64_t first, int64_t end) {
    const uint32_t *seed = operands[0].values, *step = operands[1].values, *row = operands[2].values;
    uint32_t keys[2], spare[LANES], random[LANES];
    for (int k = 0; k < 2; k++) keys[k] = threefry(seed[0] + *step * 0x85EBCA6B, seed[1], k, *row);
    for (float value[LANES]; first < end; first += LANES) {
        const uint32_t *columns = lanes(operands[3], first, spare);
        EACH_LANE random[i] = scrambled(keys, columns[i]);
        EACH_LANE value[i] = sqrtf(minus_log2_tail(random[i]));
        EACH_LANE value[i] = score_from(random[i], value[i]);
        put_lanes(result, first, end, value);
    }
}

EXPORT(scores, COLUMNS)
