/* `thinned` and `poisson_quantile`, by the inversion that `inversion.py` defines.

   What C adds is that each block of lanes does only the work that it needs. */

static const float SMALL_MEAN = 8, COUNT_LIMIT = 16777216;
enum { SUMMED = 12, TERMS_PER_PASS = 4 };

INLINE float deviation(float score, float sd, float inverse_sd, float p) {
    float pq = p * (1 - p), skew = 1 - 2 * p, z = least(most(score, -2.3f * sd), 3.5f * sd), square = z * z;
    float first = (1 + p) * (1.f / 3) + skew * (1.f / 6) * square;
    float second = z * ((14 * pq - 2) * (1.f / 72) - (1 + 2 * pq) * (1.f / 72) * square);
    float third = skew * (2 + pq) * (1.f / 1620) * (square * (7 + 3 * square) - 16);
    float linear = 671.f / 38880 + pq * (-1354.f / 38880 + pq * (-433.f / 38880));
    float cubic = -137.f / 38880 + pq * (403.f / 38880 + pq * (256.f / 38880));
    float quintic = -51.75f / 38880 + pq * (117.f / 38880 + pq * (9.f / 38880));
    float fourth = z * (linear + square * (cubic + square * quintic));
    return sd * z + first + inverse_sd * (second + inverse_sd * (third + inverse_sd * fourth));
}

/* Here and below, lane i has the chance `p[i * stride]`. A stride of 0 lets the compiler hoist all that rests on it. */
INLINE void expansion(float *count, const float *score, const float *mean, const float *p, int stride) {
    float sd[LANES], inverse_sd[LANES];
    EACH_LANE sd[i] = sqrtf(mean[i] * (1 - p[i * stride])), inverse_sd[i] = 1 / sd[i];
    EACH_LANE count[i] = deviation(score[i], sd[i], inverse_sd[i], p[i * stride]);
    EACH_LANE count[i] = most(floorf(mean[i]) + floorf(mean[i] - floorf(mean[i]) + count[i]), 0);
}

/* The count that the masses sum to, up to `SUMMED`, where the mean is small. Says whether any lane got that far. */
INLINE bool sum_masses(float *count, const float *score, const float *mean, const float *p, int stride) {
    float left[LANES], mass[LANES], lead[LANES], odds[LANES];
    int passed[LANES], going = 1;
    EACH_LANE left[i] = log_twice_tail(score[i]);
    EACH_LANE left[i] = 0.5f * exponential(left[i]);
    EACH_LANE {
        float chance = least(score[i] > 0 ? 1 - left[i] : left[i], 1 - 0x1p-19f);
        left[i] = mean[i] < SMALL_MEAN ? chance : 0, passed[i] = 0;
        odds[i] = p[i * stride] / (1 - p[i * stride]), lead[i] = (mean[i] + p[i * stride]) * (1 + odds[i]);
        mass[i] = least(mean[i], SMALL_MEAN) * log_miss_ratio(p[i * stride]);
    }
    EACH_LANE mass[i] = exponential(mass[i]);
    for (int done = 0; going && done < SUMMED; done += TERMS_PER_PASS) {
        going = 0;
        EACH_LANE {
            for (int k = 1; k <= TERMS_PER_PASS; k++) {
                left[i] -= mass[i], passed[i] += left[i] > 0;
                mass[i] *= lead[i] * (1.f / (done + k)) - odds[i];
            }
            going |= left[i] > 0;
        }
    }
    EACH_LANE count[i] = passed[i];
    return going;
}

INLINE void any_mean(float *count, const float *score, const float *mean, const float *p, int stride) {
    int large = 0;
    EACH_LANE large += mean[i] >= SMALL_MEAN;
    if (large == LANES) {
        expansion(count, score, mean, p, stride);
    } else if (sum_masses(count, score, mean, p, stride) || large) {
        float far[LANES];
        expansion(far, score, mean, p, stride);
        EACH_LANE count[i] = ((mean[i] < SMALL_MEAN) & (count[i] < SUMMED)) ? count[i] : most(far[i], count[i]);
    }
}

INLINE void binomial_lanes(float *count, const float *score, const float *n, const float *p, int stride) {
    float rare[LANES], mirrored[LANES], mean[LANES];
    int unusual = 0;
    for (int i = 0; i < (stride ? LANES : 1); i++) rare[i] = least(1 - p[i], p[i]);
    EACH_LANE {
        mirrored[i] = score[i] * (p[i * stride] > 0.5f ? -1.f : 1.f), mean[i] = n[i] * rare[i * stride];
        unusual |= (uint32_t)as_bits(n[i]) >= (uint32_t)as_bits(COUNT_LIMIT);  // or negative, or NaN
        unusual |= (n[i] != floorf(n[i])) | !(rare[i * stride] >= 0) | (score[i] != score[i]);
    }
    if (unusual) EACH_LANE mean[i] = floorf(n[i]) * rare[i * stride];
    any_mean(count, mirrored, mean, rare, stride);
    if (!unusual) EACH_LANE count[i] = p[i * stride] > 0.5f ? most(n[i] - count[i], 0) : least(count[i], n[i]);
    else EACH_LANE {
        float whole = floorf(n[i]), few = least(count[i], whole), chance = p[i * stride];
        bool valid = (n[i] >= 0) & (n[i] < COUNT_LIMIT) & (rare[i * stride] >= 0) & (score[i] == score[i]);
        count[i] = valid ? (chance > 0.5f ? whole - few : few) + (n[i] - whole) * chance : NAN;
    }
}

/* The operands are the score, the number of trials and the chance. */
static void binomial(const Row *operands, void *result, int64_t first, int64_t end) {
    for (float spare[3][LANES], count[LANES]; first < end; first += LANES) {
        const float *score = lanes(operands[0], first, spare[0]), *n = lanes(operands[1], first, spare[1]);
        if (operands[2].length == 1) binomial_lanes(count, score, n, operands[2].values, 0);
        else binomial_lanes(count, score, n, lanes(operands[2], first, spare[2]), 1);
        put_lanes(result, first, end, count);
    }
}

/* The operands are the score and the rate. */
static void poisson(const Row *operands, void *result, int64_t first, int64_t end) {
    for (float spare[2][LANES], count[LANES], none = 0; first < end; first += LANES) {
        const float *score = lanes(operands[0], first, spare[0]), *rate = lanes(operands[1], first, spare[1]);
        any_mean(count, score, rate, &none, 0);
        EACH_LANE {
            bool valid = (rate[i] >= 0) & (rate[i] < COUNT_LIMIT) & (count[i] < COUNT_LIMIT) & (score[i] == score[i]);
            count[i] = valid ? count[i] : NAN;
        }
        put_lanes(result, first, end, count);
    }
}

EXPORT(binomial, COLUMNS)
EXPORT(poisson, COLUMNS)
