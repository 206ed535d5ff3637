/* The Poisson, binomial and negative binomial log masses, as `densities.py` defines them. */

/* Adds `sign` times the factorial's remainder. A small count is shifted up to where Stirling's series holds. */
static void add_remainder(float *restrict total, const float *count, float sign) {
    float value[LANES];
    int small = 0;
    EACH_LANE {
        float x = count[i] < 8 ? count[i] + 8 : count[i], inverse = 1 / x, r = inverse * inverse;
        value[i] = 0.5f * logarithm(x) + 0.918938533f + (1.f / 12 - r * (1.f / 360 - r * (1.f / 1260))) * inverse;
        small |= count[i] < 8;
    }
    if (small) EACH_LANE {
        float c = count[i], x = c + 8, u = c * (c + 9), square = x * x * x * x;
        float rising = (u + 8) * (u + 14) * (u + 18) * (u + 20);  // (c + 1) ... (c + 8)
        float shifted = value[i] + (logarithm(square * square / rising) - 8) + c * logarithm(x / most(c, 1e-30f));
        value[i] = c >= 8 ? value[i] : c > 0 ? shifted : 0;
    }
    EACH_LANE total[i] += sign * value[i];
}

static void subtract_half_deviance(float *restrict total, const float *count, const float *mean, const float *gap) {
    EACH_LANE {
        float per_total = 1 / (count[i] + mean[i]), v = gap[i] * per_total, s = v * v;
        float series = 1.f / 3 + s * (1.f / 5 + s * (1.f / 7 + s * (1.f / 9 + s * (1.f / 11))));
        float near = gap[i] * v * (1 + v * (1 + v) * series), far = count[i] * logarithm(count[i] / mean[i]) - gap[i];
        float limit = count[i] > 0 ? INFINITY : mean[i];
        total[i] -= ((mean[i] > 0) & (count[i] != 0)) ? (fabsf(v) < 0.2f ? near : far) : limit;
    }
}

static void two_outcomes(float *total, const float *first, const float *second, const float *p, const float *q) {
    float n[LANES], mean[LANES], gap[LANES];
    EACH_LANE n[i] = first[i] + second[i], total[i] = 0;
    add_remainder(total, n, 1), add_remainder(total, first, -1), add_remainder(total, second, -1);
    EACH_LANE gap[i] = p[i] < q[i] ? first[i] - n[i] * p[i] : n[i] * q[i] - second[i], mean[i] = n[i] * p[i];
    subtract_half_deviance(total, first, mean, gap);
    EACH_LANE gap[i] = -gap[i], mean[i] = n[i] * q[i];
    subtract_half_deviance(total, second, mean, gap);
}

INLINE float guarded(float value, float count, bool valid, bool possible) {
    value = ((count >= 0) & (count == floorf(count)) & possible) ? value : -INFINITY;
    return (valid & (count == count)) ? value : NAN;
}

/* The operands of these three are the count, and then the law's arguments. */
static void poisson_density(const Row *operands, void *result, int64_t first, int64_t end) {
    for (float spare[2][LANES], value[LANES], gap[LANES]; first < end; first += LANES) {
        const float *count = lanes(operands[0], first, spare[0]), *rate = lanes(operands[1], first, spare[1]);
        EACH_LANE value[i] = 0, gap[i] = count[i] - rate[i];
        add_remainder(value, count, -1), subtract_half_deviance(value, count, rate, gap);
        EACH_LANE value[i] = guarded(value[i], count[i], (rate[i] >= 0) & (rate[i] < INFINITY), true);
        put_lanes(result, first, end, value);
    }
}

static void binomial_density(const Row *operands, void *result, int64_t first, int64_t end) {
    for (float spare[3][LANES], value[LANES], rest[LANES], q[LANES]; first < end; first += LANES) {
        const float *count = lanes(operands[0], first, spare[0]), *n = lanes(operands[1], first, spare[1]);
        const float *p = lanes(operands[2], first, spare[2]);
        EACH_LANE rest[i] = most(n[i] - count[i], 0), q[i] = 1 - p[i];
        two_outcomes(value, count, rest, p, q);
        EACH_LANE {
            bool valid = (n[i] >= 0) & (n[i] < INFINITY) & (p[i] >= 0) & (q[i] >= 0);
            value[i] = guarded(value[i], count[i], valid, count[i] <= n[i]);
        }
        put_lanes(result, first, end, value);
    }
}

static void negative_binomial_density(const Row *operands, void *result, int64_t first, int64_t end) {
    for (float spare[3][LANES], value[LANES], size[LANES], p[LANES], q[LANES]; first < end; first += LANES) {
        const float *count = lanes(operands[0], first, spare[0]), *mean = lanes(operands[1], first, spare[1]);
        const float *given = lanes(operands[2], first, spare[2]);
        EACH_LANE size[i] = mean[i] == 0 ? 1 : given[i];
        EACH_LANE p[i] = mean[i] / (mean[i] + size[i]), q[i] = size[i] / (mean[i] + size[i]);
        two_outcomes(value, count, size, p, q);
        EACH_LANE {
            bool valid = (mean[i] == 0) | ((mean[i] > 0) & (mean[i] < INFINITY) & (size[i] > 0) & (size[i] < INFINITY));
            value[i] = guarded(value[i] - logarithm(1 + count[i] / size[i]), count[i], valid, true);
        }
        put_lanes(result, first, end, value);
    }
}

EXPORT(poisson_density, COLUMNS)
EXPORT(binomial_density, COLUMNS)
EXPORT(negative_binomial_density, COLUMNS)
