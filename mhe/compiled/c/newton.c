/* Damped Newton iterations that keep their factors for as long as those contract well. */
#define MOST_UNKNOWNS ((NX + NZ) * (POINTS ? POINTS : 1))
#define MOST_BAND ((BAND + 1) * (POINTS ? POINTS : 1) - 1)
#define NEWTON_WORK (BANDED_SIZE(MOST_UNKNOWNS, MOST_BAND) + (size_t)MOST_UNKNOWNS * NP)

typedef struct Newton {
    const Maps *maps;
    const double *x, *u;
    double t, h;
    /* Writes the residual at k, and enters the Jacobian if asked. */
    void (*residual)(struct Newton *, const double *k, double *residual, int with_jacobian);
    int factored, pivot[MOST_UNKNOWNS], last[MOST_UNKNOWNS], below[MOST_UNKNOWNS];
    Banded lu;
    double k[MOST_UNKNOWNS], scale[MOST_UNKNOWNS], weight[MOST_UNKNOWNS], J[SYSTEM_NONZEROS + 1];
    double *sensitivity;
} Newton;

static void newton_open(Newton *s, const Maps *m, const double *u, int n, int band) {
    s->maps = m, s->u = u, s->factored = 0, s->sensitivity = m->work;
    s->lu = (Banded){n,        band, STRIDE(n, band), s->pivot, s->last, s->below, m->work + (size_t)MOST_UNKNOWNS * NP,
                     s->weight};
}

INLINE void enter(Newton *s, int i, int j, double value) {
    banded_row(&s->lu, i)[j] += value;
    s->weight[i] = larger(s->weight[i], fabs(value) * larger(fabs(s->k[j]), s->scale[j]));
    if (s->last[i] < j) s->last[i] = j;
}

/* The correction at k, to be subtracted, and its relative size. With refactor, k must be s->k. */
static double correction(Newton *s, const double *k, double *step, int refactor) {
    const int n = s->lu.n;
    double length = 0;
    if (refactor) {
        clear(s->lu.a, BANDED_SIZE(n, s->lu.band));
        EACH(i, n) s->weight[i] = 0, s->last[i] = i;
    }
    s->residual(s, k, step, refactor);
    if (refactor) {
        EACH(i, n) s->weight[i] = 1 / s->weight[i];
        banded_factor(&s->lu);
        s->factored = 1;
    }
    banded_solve(&s->lu, step);
    EACH(i, n) length = larger(length, fabs(step[i]) / larger(fabs(s->k[i]), s->scale[i]));
    return all_finite(step, n) ? length : INFINITY;
}

/* Solves from s->k, or fills it with NaN. With exact, the factors end up at the solution. */
static void newton_solve(Newton *s, int exact) {
    const int n = s->lu.n;
    double step[MOST_UNKNOWNS], trial[MOST_UNKNOWNS], next[MOST_UNKNOWNS], damping = 1;
    int fresh = !s->factored;
    double length = correction(s, s->k, step, fresh);
    for (int budget = 150; budget && damping > 1e-9; budget--) {
        if (length < (fresh ? 1e-8 : exact ? 0 : 1e-13)) {
            EACH(i, n) s->k[i] -= step[i];
            return;
        }
        EACH(i, n) trial[i] = s->k[i] - damping * step[i];
        if (exact && length < 1e-6) {
            copy(s->k, trial, n);
            length = correction(s, s->k, step, fresh = 1);
            continue;
        }
        double remaining = correction(s, trial, next, 0);
        if (remaining < length) copy(s->k, trial, n);
        else if (fresh) {
            damping /= 2;
            continue;
        }
        damping = 1;
        fresh = !(remaining < 0.1 * length);
        if (fresh) length = correction(s, s->k, step, 1);
        else copy(step, next, n), length = remaining;
    }
    EACH(i, n) s->k[i] = NAN;
}
