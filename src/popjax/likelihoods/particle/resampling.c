/* `systematic_at`, as `resampling.py` defines it. The operands are the offset and the weights. */

static void systematic(const Row *operands, void *result, int64_t first, int64_t slots) {
    const uint32_t *offset = operands[0].values;
    int32_t *parents = memset(result, 0, 4 * slots);
    uint64_t total = UINT32_MAX - *offset, start = 0;  // whole offspring, and 32 bits of fraction
    // Each parent marks the slot where its offspring start. One that has none is overwritten by the next.
    for (float spare[LANES]; first < slots; first += LANES) {
        const float *weights = lanes(operands[1], first, spare);
        int32_t whole[LANES], fraction[LANES];
        EACH_LANE {
            float expected = least(most(weights[i] * (float)slots, 0), 0x1p30f);
            whole[i] = (int32_t)expected, fraction[i] = (int32_t)((expected - (float)whole[i]) * 0x1p31f);
        }
        for (int i = 0; i < LANES && first + i < slots && start < (uint64_t)slots; i++) {
            parents[start] = first + i;
            total += ((uint64_t)whole[i] << 32) + ((uint64_t)fraction[i] << 1);
            start = total >> 32;
        }
    }
    // Rounding can leave the total a slot short; the last parent with offspring then fills it.
    if (start < (uint64_t)slots) parents[start] = 0;
    for (int32_t j = 0, parent = 0; j < slots; j++) parents[j] = parent = parents[j] > parent ? parents[j] : parent;
}

EXPORT(systematic, ROWS)
