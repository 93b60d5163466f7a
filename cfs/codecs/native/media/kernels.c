/* The codecs for pictures and sound, in the order of their ids. */
#include "kernel.h"

extern const cfs_kernel cfs_sound, cfs_felics, cfs_calic, cfs_bilevel;

const cfs_kernel *const cfs_media_kernels[] = {&cfs_sound, &cfs_felics, &cfs_calic, &cfs_bilevel, NULL};
