/* The gamma quantile and its log, as `gamma.py` defines them. Each block of lanes takes only the form that it needs. */

enum { TERMS_IN_SCORE = 12, TERMS_IN_SHAPE = 10 };
static const float LARGE_SHAPE = 8, LARGEST_SCORE = 8, LEAST_SQUASHED = 0.3f;

/* A table's polynomial at each lane's `u`, and at `v[i * stride]`. */
INLINE void corrections(float *restrict total, const float *table, const float *u, const float *v, int stride) {
    EACH_LANE total[i] = 0;
    for (int j = TERMS_IN_SCORE - 1; j >= 0; j--) {
        float term[LANES];
        for (int i = 0; i < (stride ? LANES : 1); i++) {
            term[i] = 0;
            for (int k = TERMS_IN_SHAPE - 1; k >= 0; k--) term[i] = term[i] * v[i] + table[j * TERMS_IN_SHAPE + k];
        }
        EACH_LANE total[i] = total[i] * u[i] + term[i * stride];
    }
}

/* The quantile, as a number that does not underflow and the log of a further factor. */
INLINE void small_shapes(float *x, float *log_factor, const float *score, const float *a, const float *table, int stride) {
    float exponent[LANES], u[LANES], v[LANES], correction[LANES];
    EACH_LANE u[i] = log_twice_tail(score[i]) - 0.693147181f;
    EACH_LANE x[i] = exponential(u[i]);
    EACH_LANE exponent[i] = (score[i] < 0 ? u[i] : x[i] * log_miss_ratio(x[i])) / a[i * stride];
    EACH_LANE log_factor[i] = least(exponent[i] + 60, 0), exponent[i] = most(exponent[i], -60);
    EACH_LANE x[i] = exponential(exponent[i]);
    EACH_LANE {
        float r = exponent[i], rest = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040 + r * (1.f / 40320))));
        u[i] = most(-r * (1 + r * (0.5f + r * (1.f / 6 + r * rest))), 1e-30f);  // 1 - exp(r), for r above -log 2
    }
    EACH_LANE x[i] = x[i] < 0.5f ? -x[i] * log_miss_ratio(x[i]) : -logarithm(u[i]);
    EACH_LANE u[i] = (1 / sqrtf(1 + 0.25f * x[i]) - LEAST_SQUASHED) * (2 / (1 - LEAST_SQUASHED)) - 1;
    for (int i = 0; i < (stride ? LANES : 1); i++) v[i] = 4 * a[i] / (a[i] + LARGE_SHAPE) - 1;
    corrections(correction, table, u, v, stride);
    EACH_LANE x[i] *= correction[i];
}

INLINE void large_shapes(float *x, const float *score, const float *a, const float *table, int stride) {
    float u[LANES], v[LANES], inverse_root[LANES];
    EACH_LANE u[i] = least(most(score[i] * (1 / LARGEST_SCORE), -1), 1);
    for (int i = 0; i < (stride ? LANES : 1); i++) {
        inverse_root[i] = 1 / sqrtf(a[i]);
        v[i] = 2 * sqrtf(LARGE_SHAPE) * inverse_root[i] - 1;
    }
    corrections(x, table, u, v, stride);
    EACH_LANE {
        float excess = x[i] * inverse_root[i * stride] * (1.f / 3);
        x[i] = a[i * stride] + a[i * stride] * excess * (3 + excess * (3 + excess));
    }
}

INLINE void gamma_lanes(float *x, const float *score, const float *a, const float *tables, bool logs, int stride) {
    float small[LANES] = {0}, large[LANES] = {0}, log_factor[LANES] = {0};
    int smalls = 0;
    EACH_LANE smalls += a[i * stride] < LARGE_SHAPE;
    if (smalls > 0) small_shapes(small, log_factor, score, a, tables, stride);
    if (smalls < LANES) large_shapes(large, score, a, tables + TERMS_IN_SCORE * TERMS_IN_SHAPE, stride);
    EACH_LANE x[i] = a[i * stride] < LARGE_SHAPE ? small[i] : large[i];
    EACH_LANE log_factor[i] = a[i * stride] < LARGE_SHAPE ? log_factor[i] : 0;
    if (logs) EACH_LANE x[i] = logarithm(x[i]) + log_factor[i];
    else EACH_LANE x[i] *= exponential(most(log_factor[i], -87));
    EACH_LANE x[i] = ((a[i * stride] > 0) & (a[i * stride] < INFINITY) & (score[i] == score[i])) ? x[i] : NAN;
}

/* The operands are the score, the shape, and the two tables of coefficients in one row. */
static void gammas(const Row *operands, void *result, int64_t first, int64_t end, bool logs) {
    for (float spare[2][LANES], x[LANES]; first < end; first += LANES) {
        const float *score = lanes(operands[0], first, spare[0]), *tables = operands[2].values;
        if (operands[1].length == 1) gamma_lanes(x, score, operands[1].values, tables, logs, 0);
        else gamma_lanes(x, score, lanes(operands[1], first, spare[1]), tables, logs, 1);
        put_lanes(result, first, end, x);
    }
}

static void standard_gamma(const Row *operands, void *result, int64_t first, int64_t end) {
    gammas(operands, result, first, end, false);
}

static void log_gamma(const Row *operands, void *result, int64_t first, int64_t end) {
    gammas(operands, result, first, end, true);
}

EXPORT(standard_gamma, COLUMNS)
EXPORT(log_gamma, COLUMNS)
