#include "kernels.h"

const cfs_kernel *const cfs_model_kernels[] = {&cfs_ppm_kernel, &cfs_mix_kernel, NULL};
