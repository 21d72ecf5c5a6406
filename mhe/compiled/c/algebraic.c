/* The algebraic variables that are consistent with a state, and their sensitivity to it. */

static void algebraic_residual(Newton *s, const double *k, double *residual, int with_jacobian) {
    double z[NZ], values[NX + NZ];
    EACH(i, NZ) z[i] = k[algebraic_place[i]];
    (with_jacobian ? system_jacobian : system_value)(s->x, z, s->u, s->maps->parameters, s->t, values, s->J);
    EACH(i, NZ) {
        residual[algebraic_place[i]] = values[NX + i];
        for (int e = system_start[NX + i]; with_jacobian && e < system_start[NX + i + 1]; e++)
            if (system_column[e] >= NX) enter(s, algebraic_place[i], algebraic_place[system_column[e] - NX], s->J[e]);
    }
}

/* Writes z. If asked, returns dz/dx, with the row of variable i at algebraic_place[i]. */
static const double *consistent(const Maps *m, const double *x, const double *u, double t, double *z,
                                int with_sensitivity) {
    Newton s;
    newton_open(&s, m, u, NZ, BAND);
    s.x = x, s.t = t, s.residual = algebraic_residual;
    EACH(i, NZ) {
        const int place = algebraic_place[i];
        s.k[place] = m->z[i], s.scale[place] = m->scale[NX + i];
        s.lower[place] = m->z_lower[i], s.upper[place] = m->z_upper[i];
    }
    newton_solve(&s, with_sensitivity);
    EACH(i, NZ) z[i] = s.k[algebraic_place[i]];
    if (!with_sensitivity) return NULL;
    clear(s.sensitivity, (size_t)NZ * NP);
    EACH(i, NZ)
        for (int e = system_start[NX + i]; e < system_start[NX + i + 1]; e++)
            if (system_column[e] < NX) s.sensitivity[algebraic_place[i] * NP + system_column[e]] = -s.J[e];
    banded_solve_rows(&s.lu, s.sensitivity);
    return s.sensitivity;
}
