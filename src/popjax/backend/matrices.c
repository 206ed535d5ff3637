/* `applied`, as `matrices.py` defines it. The operands are a row of the matrix, and the rows that it combines. */

static void product(const Row *operands, void *result, int64_t first, int64_t end) {
    const float *factors = operands[0].values, *rows = operands[1].values;
    int64_t terms = operands[0].length, columns = operands[1].length;
    for (float spare[LANES]; first < end; first += LANES) {
        float sum[LANES] = {0};
        if (first + LANES <= columns)
            for (int64_t k = 0; k < terms; k++) EACH_LANE sum[i] += factors[k] * rows[k * columns + first + i];
        else
            for (int64_t k = 0; k < terms; k++) {
                lanes((Row){rows + k * columns, columns}, first, spare);
                EACH_LANE sum[i] += factors[k] * spare[i];
            }
        put_lanes(result, first, end, sum);
    }
}

EXPORT(product, MATRIX)
