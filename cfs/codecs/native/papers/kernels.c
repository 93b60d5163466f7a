/* The papers' codecs, in the order of their ids, which run from 32. */
#include "kernel.h"

extern const cfs_kernel cfs_paper_ppm_a, cfs_paper_ppm_b, cfs_paper_ppm_c, cfs_paper_ppm_d, cfs_paper_lzb,
    cfs_paper_dmc, cfs_paper_lz77, cfs_paper_lz77_pm, cfs_paper_lzw, cfs_paper_lzw_pm, cfs_paper_lzfg,
    cfs_paper_lzfg_pm, cfs_paper_predict_a, cfs_paper_predict_b, cfs_paper_predict_c, cfs_paper_digm,
    cfs_paper_huff, cfs_paper_dafc, cfs_paper_adsm, cfs_paper_word, cfs_paper_mtf;

const cfs_kernel *const cfs_paper_kernels[] = {
    &cfs_paper_ppm_a, &cfs_paper_ppm_b, &cfs_paper_ppm_c, &cfs_paper_ppm_d,
    &cfs_paper_lzb,
    &cfs_paper_dmc,
    &cfs_paper_lz77, &cfs_paper_lz77_pm,
    &cfs_paper_lzw, &cfs_paper_lzw_pm,
    &cfs_paper_lzfg, &cfs_paper_lzfg_pm,
    &cfs_paper_predict_a, &cfs_paper_predict_b, &cfs_paper_predict_c,
    &cfs_paper_digm,
    &cfs_paper_huff,
    &cfs_paper_dafc,
    &cfs_paper_adsm,
    &cfs_paper_word, &cfs_paper_mtf,
    NULL,
};
