/* A start for mixtures in the sensors: a beam search over each sample's component, along the linearised window.

   One hypothesis starts from a widened prior. If it wins, the prior had locked onto a wrong mode, and is widened. */
#define WIDENING_PENALTY 7.0
#define BEAM_MARGIN 16.0

typedef struct {
    double score;
    int parent, component;
} Branch;

/* Writes P c and the innovation of one channel, and returns the variance of its prediction. */
static double foresee(const Kernel *k, const Hypothesis *h, int j, int channel, double *Pc, double *innovation) {
    const Stage *s = k->space->stages + j;
    const double *c = s->C + channel * NP;
    clear(Pc, NP);
    EACH(i, NX) if (c[i] != 0) add_scaled(Pc, c[i], h->P + i * NP);
    *innovation = SAMPLE_Y(k, j)[channel] - s->outputs[channel] - dot(c, h->mean);
    return larger(dot(c, Pc), 0);
}

INLINE double surprise(double error, double variance) { return 0.5 * (square(error) / variance + log(variance)); }

static double condition(const Kernel *k, Hypothesis *h, int j, int channel, double mean, double variance) {
    double Pc[NP], innovation;
    const double total = foresee(k, h, j, channel, Pc, &innovation) + variance;
    add_scaled(h->mean, (innovation - mean) / total, Pc);
    EACH(i, NX) add_scaled(h->P + i * NP, -Pc[i] / total, Pc);
    return surprise(innovation - mean, total);
}

/* Replaces the live hypotheses by their best continuations through one term, and returns how many those are. */
static int branch(const Kernel *k, Hypothesis *beam, int live, int j, const double *term) {
    const int d = (int)term[2], components = (int)term[3];
    const double *y = SAMPLE_Y(k, j);
    double Pc[NP], *innovations = k->space->small, *variances = innovations + d;
    Branch best[BEAM + 1];
    int kept = 0, children[BEAM] = {0};
    EACH(parent, live) {
        int measured = 0;
        EACH(i, d) if (!isnan(y[TERM_CHANNEL(term, i)]))
            variances[i] = foresee(k, beam + parent, j, TERM_CHANNEL(term, i), Pc, innovations + i), measured++;
        if (!measured) return live;
        EACH(c, components) {
            const double *part = COMPONENT(term, d, c);
            double score = beam[parent].score - part[0] - (d == 1 ? 0.5 * log(part[2]) : 0);
            EACH(i, d) if (!isnan(y[TERM_CHANNEL(term, i)]))
                score += surprise(innovations[i] - part[1 + i], variances[i] + part[1 + d + i * (d + 1)]);
            int place = kept;
            for (; place && score < best[place - 1].score; place--) best[place] = best[place - 1];
            best[place] = (Branch){score, parent, c};
            kept += kept < BEAM;
        }
    }
    while (kept > 1 && !(best[kept - 1].score < best[0].score + BEAM_MARGIN)) kept--;
    EACH(b, kept) children[best[b].parent]++;
    EACH(b, kept) {
        Hypothesis *child = beam + BEAM + b, *parent = beam + best[b].parent, spare = *child;
        if (--children[best[b].parent]) {
            copy(child->mean, parent->mean, NP), copy(child->P, parent->P, MATRIX), child->widened = parent->widened;
            memcpy(child->choices, parent->choices, (size_t)(j + 1) * k->ny * sizeof(int));
        } else
            *child = *parent, *parent = spare; /* the last child inherits the arrays */
        const double *part = COMPONENT(term, d, best[b].component);
        child->score = best[b].score, child->choices[j * k->ny + TERM_CHANNEL(term, 0)] = best[b].component;
        EACH(i, d) if (!isnan(y[TERM_CHANNEL(term, i)]))
            condition(k, child, j, TERM_CHANNEL(term, i), part[1 + i], part[1 + d + i * (d + 1)]);
    }
    EACH(b, kept) {
        const Hypothesis spare = beam[b];
        beam[b] = beam[BEAM + b], beam[BEAM + b] = spare;
    }
    return kept;
}

/* How much wider the sensors' mixtures are than their narrowest components. */
static double widening(const Noise *noise) {
    double most = 1;
    EACH_TERM(term, noise->law, noise->n) if (term[0] == MIXTURE_TERM) {
        const int d = (int)term[2];
        EACH(c, (int)term[3]) EACH(i, d)
            most = larger(most, LAW_COV(noise->law, noise->n)[TERM_CHANNEL(term, i) * (noise->n + 1)] /
                                    COMPONENT(term, d, c)[1 + d + i * (d + 1)]);
    }
    return most;
}

/* Moves each v to the mean of its best component. Returns the factor by which to widen the prior's covariance. */
OUTLINE double search_modes(const Kernel *k) {
    Workspace *w = k->space;
    Hypothesis *beam = w->beam;
    const double wider = widening(&w->stages[0].sensor);
    int live = DIFFUSE(k) || COUNT(k) <= k->horizon || k->horizon < 0 ? 1 : 2;
    EACH(b, live) {
        beam[b].score = b * WIDENING_PENALTY, beam[b].widened = b;
        EACH(i, NP) set_scaled(beam[b].P + i * NP, b ? wider : 1, w->prior + i * NP);
    }
    EACH(j, COUNT(k)) {
        const Stage *s = w->stages + j;
        const double *x = STAGE_OF(k, k->iterate, j);
        int *mixed = w->scratch.seen;
        EACH(l, k->ny) mixed[l] = 0;
        EACH_TERM(term, s->sensor.law, k->ny) if (term[0] == MIXTURE_TERM) EACH(i, (int)term[2]) mixed[TERM_CHANNEL(term, i)] = 1;
        EACH(b, live) {
            double ahead[NP] = {0};
            EACH(i, NX) ahead[i] = s->next[i] - x[i] + (j ? s->process.mean[i] : 0);
            if (j) {
                add_combination(ahead, beam[b].mean, s->At, NX);
                propagate(beam[b].P, s->A, s->At, beam[b].P, w->scratch.first);
                add_noise(beam[b].P, NP, &s->process, NX);
            }
            copy(beam[b].mean, ahead, NP);
            EACH(l, s->measured) if (!mixed[s->seen[l]])
                beam[b].score += condition(k, beam + b, j, s->seen[l], s->sensor.mean[s->seen[l]], s->sensor.variance[s->seen[l]]);
        }
        EACH_TERM(term, s->sensor.law, k->ny) if (term[0] == MIXTURE_TERM) live = branch(k, beam, live, j, term);
    }
    const Hypothesis *best = beam;
    EACH(b, live) if (beam[b].score < best->score) best = beam + b;
    EACH(j, COUNT(k)) EACH_TERM(term, w->stages[j].sensor.law, k->ny) if (term[0] == MIXTURE_TERM) {
        const int d = (int)term[2];
        EACH(i, d) if (!isnan(SAMPLE_Y(k, j)[TERM_CHANNEL(term, i)]))
            NOISE_V(STAGE_OF(k, k->iterate, j))[TERM_CHANNEL(term, i)] =
                COMPONENT(term, d, best->choices[j * k->ny + TERM_CHANNEL(term, 0)])[1 + i];
    }
    return best->widened ? wider : 1;
}
