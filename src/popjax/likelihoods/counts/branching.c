/* `transition_matrix`, as `branching.py` defines it. The operand is what one animal may become. */

static void branching(const Row *operands, void *result, int64_t first, int64_t cells) {
    const float *one = operands[0].values;
    int64_t width = operands[0].length, size = lround(sqrt(cells));
    float padded[width + size + LANES], *row = padded + width;
    memset(padded, 0, sizeof padded);
    row[0] = 1;
    for (float *out = result; out < (float *)result + cells; out += size) {
        memcpy(out, row, 4 * size);
        for (first = (size - 1) / LANES * LANES; first >= 0; first -= LANES) {  // downwards, since it is in place
            float sum[LANES] = {0};
            for (int64_t j = 0; j < width; j++) EACH_LANE sum[i] += one[j] * row[first + i - j];
            memcpy(row + first, sum, sizeof sum);
        }
    }
}

EXPORT(branching, ROWS)
