/* A PETSc program that knows nothing of Python: convection and diffusion on a square, with Dirichlet rows.
   It solves three times with one KSP, and prints the true residual of each solve. */
#include <petscksp.h>

enum { SIDE = 40 };

typedef struct {
  PetscReal tolerance; /* of the norm */
  PetscReal worst;     /* the largest relative difference between a norm and that of the x built for it */
} Test;

static PetscErrorCode TrueResidual(KSP ksp, Vec x, PetscBool transposed, PetscReal *norm)
{
  Mat A;
  Vec b, r;

  PetscFunctionBeginUser;
  PetscCall(KSPGetOperators(ksp, &A, NULL));
  PetscCall(KSPGetRhs(ksp, &b));
  PetscCall(VecDuplicate(b, &r));
  PetscCall(transposed ? MatMultTranspose(A, x, r) : MatMult(A, x, r));
  PetscCall(VecAXPY(r, -1, b));
  PetscCall(VecNorm(r, NORM_2, norm));
  PetscCall(VecDestroy(&r));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Converged(KSP ksp, PetscInt iteration, PetscReal norm, KSPConvergedReason *reason, void *context)
{
  Test     *test = (Test *)context;
  Vec       b, x;
  PetscReal found;

  PetscFunctionBeginUser;
  PetscCall(KSPGetRhs(ksp, &b));
  PetscCall(VecDuplicate(b, &x));
  PetscCall(KSPBuildSolution(ksp, x, NULL));
  PetscCall(TrueResidual(ksp, x, PETSC_FALSE, &found));
  PetscCall(VecDestroy(&x));
  test->worst = PetscMax(test->worst, PetscAbsReal(found - norm) / found);
  *reason     = norm <= test->tolerance ? KSP_CONVERGED_ATOL : KSP_CONVERGED_ITERATING;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Count(KSP ksp, PetscInt iteration, PetscReal norm, void *context)
{
  ++*(PetscInt *)context;
  return PETSC_SUCCESS;
}

static PetscErrorCode Solve(KSP ksp, Vec b, Vec x, PetscBool transposed)
{
  KSPConvergedReason reason;
  PetscInt           iterations;
  PetscReal          norm;

  PetscFunctionBeginUser;
  PetscCall(transposed ? KSPSolveTranspose(ksp, b, x) : KSPSolve(ksp, b, x));
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(TrueResidual(ksp, x, transposed, &norm));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "reason %d iterations %d residual %g\n", (int)reason, (int)iterations, (double)norm / SIDE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  Mat       A;
  Vec       b, x;
  KSP       ksp;
  PC        pc;
  PetscInt  first, end, edge[SIDE * SIDE], edges = 0, monitored = 0;
  PetscBool sets_pc = PETSC_FALSE;
  Test      test    = {1e-8 * SIDE, 0};

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, SIDE * SIDE, SIDE * SIDE, 5, NULL, 4, NULL, &A));
  PetscCall(MatGetOwnershipRange(A, &first, &end));
  for (PetscInt row = first; row < end; row++) {
    const PetscInt    i = row / SIDE, j = row % SIDE;
    const PetscInt    columns[] = {i ? row - SIDE : -1, j ? row - 1 : -1, row, j < SIDE - 1 ? row + 1 : -1, i < SIDE - 1 ? row + SIDE : -1};
    const PetscScalar values[]  = {-1.3, -1.3, 4, -0.7, -0.7};

    PetscCall(MatSetValues(A, 1, &row, 5, columns, values, INSERT_VALUES));
    if (i % (SIDE - 1) == 0 || j % (SIDE - 1) == 0) edge[edges++] = row;
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSet(b, 1));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetTolerances(ksp, 1e-8, 0, 1e10, 1000));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-sets_pc", &sets_pc, NULL));
  PetscCall(KSPGetPC(ksp, &pc));
  if (sets_pc) PetscCall(PCSetType(pc, PCJACOBI));
  PetscCall(Solve(ksp, b, x, PETSC_TRUE));

  PetscCall(MatZeroRows(A, edges, edge, 1, NULL, NULL));
  PetscCall(Solve(ksp, b, x, PETSC_FALSE));

  PetscCall(KSPMonitorSet(ksp, Count, &monitored, NULL));
  PetscCall(KSPSetConvergenceTest(ksp, Converged, &test, NULL));
  PetscCall(Solve(ksp, b, x, PETSC_FALSE));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "monitored %d difference %g\n", (int)monitored, (double)test.worst));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return 0;
}
