/* What a user could write instead of jaxge: one table at a time, on all cores.
 *
 * N and P are the table's sides, given to the compiler. A table is held column by column, so that
 * the inner loops run down the long side. */
#include <math.h>
#include <string.h>

#define ROWS for (int i = 0; i < N; i++)
#define COLUMNS for (int j = 0; j < P; j++)
typedef double Table[P][N];
enum { EM_SVD, EM_AMMI, GABRIEL };

static double dot(const double *a, const double *b) {
  double sum = 0;
  ROWS sum += a[i] * b[i];
  return sum;
}

static double mean(const double *a) {
  double sum = 0;
  ROWS sum += a[i];
  return sum / N;
}

/* Rank one, by `steps` power steps from the loadings v; for AMMI, after the additive part. */
static void rank_one(Table y, Table fit, double *v, int ammi, int steps) {
  Table z;
  double row[N] = {0}, column[P] = {0}, u[N];
  if (ammi) COLUMNS {
    column[j] = mean(y[j]);
    ROWS row[i] += (y[j][i] - column[j]) / P;
  }
  COLUMNS ROWS z[j][i] = y[j][i] - column[j] - row[i];
  while (steps--) {
    ROWS u[i] = 0;
    COLUMNS ROWS u[i] += z[j][i] * v[j];
    double size = dot(u, u);
    COLUMNS v[j] = dot(z[j], u) / size;
  }
  COLUMNS ROWS fit[j][i] = column[j] + row[i] + u[i] * v[j];
}

#define M (P - 1)
#define TERMS(k) for (int k = 0; k < M; k++)

static void turn(double *a, double *b, double cosine, double sine) {
  double first = *a;
  *a = cosine * first - sine * *b;
  *b = sine * first + cosine * *b;
}

/* Jacobi's rotations make `a` diagonal, and turn the two vectors with it. */
static void diagonalise(double a[M][M], double *r, double *c) {
  for (int turned = 1; turned;) {
    turned = 0;
    TERMS(k) for (int l = k + 1; l < M; l++) {
      if (fabs(a[k][l]) < 1e-9 * N) continue;
      double gap = (a[l][l] - a[k][k]) / (2 * a[k][l]);
      double tangent = copysign(1, gap) / (fabs(gap) + sqrt(1 + gap * gap));
      double cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
      TERMS(m) turn(&a[k][m], &a[l][m], cosine, sine);
      TERMS(m) turn(&a[m][k], &a[m][l], cosine, sine);
      turn(r + k, r + l, cosine, sine);
      turn(c + k, c + l, cosine, sine);
      turned = 1;
    }
  }
}

/* Each hole from its minor's leading terms that hold 75% of the squares, through Z'Z. */
static void gabriel(Table y, Table hole, Table fit) {
  Table z;
  double centre[P], sd[P], gram[P][P];
  COLUMNS {
    centre[j] = mean(y[j]);
    ROWS z[j][i] = y[j][i] - centre[j];
    sd[j] = sqrt(dot(z[j], z[j]) / (N - 1));
    ROWS z[j][i] /= sd[j];
    for (int k = 0; k <= j; k++) gram[j][k] = gram[k][j] = dot(z[j], z[k]);
  }
  COLUMNS ROWS {
    fit[j][i] = y[j][i];
    if (!hole[j][i]) continue;
    double a[M][M], r[M], c[M], total = 0, predicted = 0;
    TERMS(k) r[k] = z[k + (k >= j)][i];
    TERMS(k) {
      TERMS(l) a[k][l] = gram[k + (k >= j)][l + (l >= j)] - r[k] * r[l];
      c[k] = gram[k + (k >= j)][j] - r[k] * z[j][i];
      total += a[k][k];
    }
    diagonalise(a, r, c);
    for (double held = 0; held < 0.75 * total;) {
      int top = 0;
      TERMS(k) if (a[k][k] > a[top][top]) top = k;
      predicted += r[top] * c[top] / a[top][top];
      held += a[top][top];
      a[top][top] = 0;
    }
    fit[j][i] = centre[j] + sd[j] * predicted;
  }
}

static double apart(Table a, Table b, Table hole) {
  double most = 0;
  COLUMNS ROWS most = fmax(most, hole[j][i] * fabs(a[j][i] - b[j][i]));
  return most;
}

static void complete(int method, Table y, Table hole, double bound, int sweeps) {
  Table fit, landmark;
  double v[P], column[P], row[N] = {0}, in_row[N] = {0}, all = 0, cells = 0;
  COLUMNS {
    double sum = N * mean(y[j]), seen = N * (1 - mean(hole[j]));
    ROWS row[i] += y[j][i], in_row[i] += 1 - hole[j][i];
    column[j] = sum / seen, all += sum, cells += seen;
    v[j] = method == EM_AMMI ? cos(3.0 * j) : 1;
  }
  ROWS row[i] = method == EM_AMMI ? row[i] / in_row[i] - all / cells : 0;
  COLUMNS ROWS y[j][i] += hole[j][i] * (column[j] + row[i]);

  for (int sweep = 1; sweep <= sweeps; sweep++) {
    if (method == GABRIEL) gabriel(y, hole, fit);
    else rank_one(y, fit, v, method == EM_AMMI, method == EM_AMMI && sweep == 1 ? 60 : 1);
    double change = 0;
    COLUMNS ROWS {
      double move = hole[j][i] * (fit[j][i] - y[j][i]);
      y[j][i] += move, change = fmax(change, fabs(move));
    }
    if (change <= bound) return;
    if (method != GABRIEL) continue;
    /* Gabriel's number of terms can flip for ever. */
    if (sweep > 1 && apart(landmark, y, hole) < fmin(bound, 1e-3 * change)) return;
    if (!(sweep & (sweep - 1))) memcpy(landmark, y, sizeof landmark);
  }
}

void run(int method, const double x[N][P], const char (*observed)[N][P], double (*out)[N][P],
         int count, double bound, int sweeps) {
#pragma omp parallel for schedule(dynamic, 4)
  for (int t = 0; t < count; t++) {
    Table y, hole;
    COLUMNS ROWS hole[j][i] = !observed[t][i][j], y[j][i] = observed[t][i][j] * x[i][j];
    complete(method, y, hole, bound, sweeps);
    ROWS COLUMNS out[t][i][j] = y[j][i];
  }
}
