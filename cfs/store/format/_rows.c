/* Tables of rows to bytes and back, column by column. docs/format.md ("Tables") describes the bytes.
 *
 * The journal, the packs' record tables, the manifest and the index all use it. `unpack` takes any bytes:
 * it never reads outside them, and allocates for at most MOST_ROWS rows. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum { MOST_ROWS = 1 << 16, MOST_COLUMNS = 32 };
enum { MOST_SHARED = 255 }; /* bytes that a string takes from the one before, at each end */
enum { LOOK_LEFT = 4 };     /* an inode's four times lie side by side */
enum { LONGEST_VARINT = 9, LONGEST_VALUE = LONGEST_VARINT + 1 };

/* A column of numbers starts with a byte. Its low four bits are the mode: what is stored in place of each number.
 * LEFT + n is the difference from the column n + 1 places before. Its high four bits are the width of those
 * values in bytes, or 0 if they are varints. */
enum { ZEROS, PLAIN, DELTA, STEP, LEFT };
/* How a column of strings is stored. */
enum { SHARED, TERMINATED };

/* A varint's first byte: the value itself, the high part of two bytes, or a count of big-endian bytes. */
enum { TWO_BYTES = 0x80, COUNTED = 0xF8, TWO_BYTES_END = TWO_BYTES + ((COUNTED - TWO_BYTES) << 8) };

static uint64_t zigzag(uint64_t value) { return value << 1 ^ (0 - (value >> 63)); }
static uint64_t unzigzag(uint64_t value) { return value >> 1 ^ (0 - (value & 1)); }

/* Return what `mode` expects in row `row` of a column. The columns before it lie `count` values apart. */
static inline uint64_t expected(int mode, const uint64_t *column, size_t count, size_t row) {
    if (mode >= LEFT) return (column - (size_t)(mode - LEFT + 1) * count)[row];
    return (row ? column[row - 1] : 0) + (mode == STEP);
}

static inline uint64_t coded(int mode, const uint64_t *column, size_t count, size_t row) {
    return mode == PLAIN ? column[row] : zigzag(column[row] - expected(mode, column, count, row));
}

/* Packing. Every function here has room enough at `out`, and returns the place after what it wrote. */

static inline size_t byte_width(uint64_t not_zero) { return (size_t)(71 - __builtin_clzll(not_zero)) / 8; }

static inline size_t varint_size(uint64_t value) {
    return value < TWO_BYTES ? 1 : value < TWO_BYTES_END ? 2 : 1 + byte_width(value);
}

static uint8_t *put_bytes(uint8_t *out, uint64_t value, size_t size) {
    while (size--) *out++ = (uint8_t)(value >> 8 * size);
    return out;
}

static uint8_t *put_varint(uint8_t *out, uint64_t value) {
    size_t size = varint_size(value);
    if (size <= 2) return put_bytes(out, size == 1 ? value : value - TWO_BYTES + (TWO_BYTES << 8), size);
    *out = (uint8_t)(COUNTED + size - 2);
    return put_bytes(out + 1, value, size - 1);
}

/* Return the first byte that stores a column shortest. */
static int best_form(const uint64_t *column, size_t count, size_t columns_before) {
    int best = 0, end = LEFT + (int)(columns_before < LOOK_LEFT ? columns_before : LOOK_LEFT);
    size_t least = SIZE_MAX;
    for (int mode = PLAIN; mode < end && least > 2; mode++) {
        size_t size = 0;
        uint64_t before = 1, all = 0;
        for (size_t row = 0; row < count; row++) {
            uint64_t value = coded(mode, column, count, row);
            size += value ? varint_size(value) : before ? 2 : 0;
            all |= before = value;
        }
        if (!all && mode == PLAIN) return ZEROS;
        size_t width = byte_width(all | 1);
        if (size < least) best = mode, least = size;
        if (width * count < least) best = mode | (int)width << 4, least = width * count;
    }
    return best;
}

static uint8_t *put_numbers(uint8_t *out, const uint64_t *column, size_t count, size_t columns_before) {
    int form = best_form(column, count, columns_before), mode = form & 15;
    size_t width = (size_t)form >> 4;
    *out++ = (uint8_t)form;
    for (size_t row = 0; mode != ZEROS && row < count; row++) {
        uint64_t value = coded(mode, column, count, row), more = 0;
        out = width ? put_bytes(out, value, width) : put_varint(out, value);
        if (width || value) continue;
        while (row + 1 < count && !coded(mode, column, count, row + 1)) row++, more++;
        out = put_varint(out, more);
    }
    return out;
}

#define CELL(rows, row, place) PyTuple_GET_ITEM(PyList_GET_ITEM(rows, row), place)

/* `scratch` has room for three columns. */
static uint8_t *put_strings(uint8_t *out, PyObject *rows, size_t place, int terminate, uint64_t *scratch) {
    size_t count = (size_t)PyList_GET_SIZE(rows), before_size = 0;
    uint64_t *fronts = scratch, *backs = scratch + count, *middles = scratch + 2 * count;
    const char *before = "";
    for (size_t row = 0; row < count; row++) {
        const char *text = PyBytes_AS_STRING(CELL(rows, row, place));
        size_t size = (size_t)PyBytes_GET_SIZE(CELL(rows, row, place)), front = 0, back = 0;
        size_t common = size < before_size ? size : before_size;
        while (front < common && front < MOST_SHARED && text[front] == before[front]) front++;
        while (front + back < common && back < MOST_SHARED &&
               text[size - 1 - back] == before[before_size - 1 - back])
            back++;
        fronts[row] = front, backs[row] = back, middles[row] = size - front - back;
        terminate = terminate && size && !memchr(text, 0, size);
        before = text, before_size = size;
    }
    *out++ = terminate ? TERMINATED : SHARED;
    for (size_t part = 0; !terminate && part < 3; part++) out = put_numbers(out, scratch + part * count, count, 0);
    for (size_t row = 0; row < count; row++) {
        PyObject *cell = CELL(rows, row, place);
        size_t size = terminate ? (size_t)PyBytes_GET_SIZE(cell) + 1 : middles[row];
        memcpy(out, PyBytes_AS_STRING(cell) + (terminate ? 0 : fronts[row]), size);
        out += size;
    }
    return out;
}

/* Copy the rows' numbers into `values`, and return the most bytes that the table can take, or 0 on an error. */
static size_t gather(PyObject *rows, const char *kinds, size_t columns, uint64_t *values) {
    size_t count = (size_t)PyList_GET_SIZE(rows), bound = LONGEST_VARINT + 4 * columns;
    for (size_t row = 0; row < count; row++) {
        PyObject *tuple = PyList_GET_ITEM(rows, row);
        if (!PyTuple_Check(tuple) || (size_t)PyTuple_GET_SIZE(tuple) != columns) goto wrong;
        for (size_t place = 0; place < columns; place++) {
            PyObject *cell = PyTuple_GET_ITEM(tuple, place);
            if (kinds[place] == 's') {
                if (!PyBytes_Check(cell)) goto wrong;
                bound += 3 * LONGEST_VALUE + (size_t)PyBytes_GET_SIZE(cell);
                continue;
            }
            if (!PyLong_Check(cell)) goto wrong;
            long long value = PyLong_AsLongLong(cell);
            if (value == -1 && PyErr_Occurred()) return 0;
            values[place * count + row] = (uint64_t)value;
            bound += LONGEST_VALUE;
        }
    }
    return bound;
wrong:
    PyErr_Format(PyExc_TypeError, "a row does not have the columns %s", kinds);
    return 0;
}

static PyObject *pack(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *kinds;
    PyObject *rows, *result = NULL;
    int terminate = 0;
    if (!PyArg_ParseTuple(arguments, "sO!|p", &kinds, &PyList_Type, &rows, &terminate)) return NULL;
    size_t count = (size_t)PyList_GET_SIZE(rows), columns = strlen(kinds);
    if (count > MOST_ROWS || columns > MOST_COLUMNS) return PyErr_Format(PyExc_ValueError, "the table is too large");
    uint64_t *values = PyMem_Calloc((columns + 3) * count + 1, sizeof *values);
    if (!values) return PyErr_NoMemory();
    size_t bound = gather(rows, kinds, columns, values);
    uint8_t *start = bound ? PyMem_Malloc(bound) : NULL;
    if (start) {
        uint8_t *out = put_varint(start, count);
        for (size_t place = 0; count && place < columns; place++)
            out = kinds[place] == 's' ? put_strings(out, rows, place, terminate, values + columns * count)
                                      : put_numbers(out, values + place * count, count, place);
        result = PyBytes_FromStringAndSize((char *)start, out - start);
    } else if (bound) {
        PyErr_NoMemory();
    }
    PyMem_Free(start);
    PyMem_Free(values);
    return result;
}

/* Unpacking. Once the input is found malformed, `bad` is set and every read gives zeros. */

typedef struct {
    const uint8_t *at, *end;
    int bad;
} reader;

static inline uint64_t get_bytes(reader *in, size_t size) {
    uint64_t value = 0;
    if ((size_t)(in->end - in->at) < size) return in->bad = 1, 0;
    while (size--) value = value << 8 | *in->at++;
    return value;
}

static inline uint64_t get_varint(reader *in) {
    uint64_t first = get_bytes(in, 1);
    if (first < TWO_BYTES) return first;
    if (first < COUNTED) return TWO_BYTES + ((first - TWO_BYTES) << 8 | get_bytes(in, 1));
    return get_bytes(in, first - COUNTED + 1);
}

static void get_numbers(reader *in, uint64_t *column, size_t count, size_t columns_before) {
    int form = (int)get_bytes(in, 1), mode = form & 15;
    size_t width = (size_t)form >> 4;
    uint64_t zeros = 0;
    if (width > 8 || (width && mode == ZEROS)) in->bad = 1;
    if (mode >= LEFT + LOOK_LEFT || (mode >= LEFT && (size_t)(mode - LEFT) >= columns_before)) in->bad = 1;
    for (size_t row = 0; row < count && !in->bad; row++) {
        uint64_t value = 0;
        if (width) value = get_bytes(in, width);
        else if (zeros) zeros--;
        else if (mode != ZEROS && !(value = get_varint(in))) zeros = get_varint(in);
        int is_absolute = mode == ZEROS || mode == PLAIN;
        column[row] = is_absolute ? value : expected(mode, column, count, row) + unzigzag(value);
    }
    if (zeros) in->bad = 1;
}

/* Return the next string of a column, or NULL. `before` is the string of the row above, or NULL. */
static PyObject *get_string(reader *in, PyObject *before, uint64_t front, uint64_t back, uint64_t middle) {
    size_t before_size = before ? (size_t)PyBytes_GET_SIZE(before) : 0;
    if (front > MOST_SHARED || back > MOST_SHARED || front + back > before_size ||
        middle > (uint64_t)(in->end - in->at))
        return in->bad = 1, NULL;
    PyObject *string = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(front + middle + back));
    if (!string) return NULL;
    char *text = PyBytes_AS_STRING(string);
    if (front) memcpy(text, PyBytes_AS_STRING(before), front);
    if (middle) memcpy(text + front, in->at, middle);
    if (back) memcpy(text + front + middle, PyBytes_AS_STRING(before) + before_size - back, back);
    in->at += middle;
    return string;
}

/* These two fill one column of `rows`, and say whether they could. */

static int fill_strings(reader *in, PyObject *rows, size_t place, uint64_t *scratch) {
    size_t count = (size_t)PyList_GET_SIZE(rows);
    uint64_t mode = get_bytes(in, 1);
    PyObject *string = NULL;
    if (mode > TERMINATED) in->bad = 1;
    for (size_t part = 0; mode == SHARED && part < 3; part++) get_numbers(in, scratch + part * count, count, 0);
    for (size_t row = 0; row < count; row++) {
        if (in->bad) return 0;
        if (mode == SHARED) {
            string = get_string(in, string, scratch[row], scratch[count + row], scratch[2 * count + row]);
        } else {
            const uint8_t *nul = memchr(in->at, 0, (size_t)(in->end - in->at));
            if (!nul) return in->bad = 1, 0;
            string = get_string(in, NULL, 0, 0, (uint64_t)(nul - in->at));
            in->at = nul + 1;
        }
        if (!string) return 0;
        PyTuple_SET_ITEM(PyList_GET_ITEM(rows, row), place, string);
    }
    return 1;
}

static int fill_numbers(reader *in, PyObject *rows, size_t place, uint64_t *column) {
    size_t count = (size_t)PyList_GET_SIZE(rows);
    PyObject *number = NULL;
    get_numbers(in, column, count, place);
    for (size_t row = 0; row < count && !in->bad; row++) {
        /* Equal neighbours share one object, which halves the memory of a cached group. */
        number = row && column[row] == column[row - 1] ? Py_NewRef(number) : PyLong_FromLongLong((long long)column[row]);
        if (!number) return 0;
        PyTuple_SET_ITEM(PyList_GET_ITEM(rows, row), place, number);
    }
    return !in->bad;
}

/* Turn each row into a `type`, a named tuple, and say whether that worked. */
static int convert(PyObject *rows, PyTypeObject *type) {
    for (Py_ssize_t row = 0; row < PyList_GET_SIZE(rows); row++) {
        PyObject *tuple = PyList_GET_ITEM(rows, row);
        if (type != &PyTuple_Type) {
            PyObject *arguments = PyTuple_Pack(1, tuple);
            tuple = arguments ? PyTuple_Type.tp_new(type, arguments, NULL) : NULL;
            Py_XDECREF(arguments);
            if (!tuple) return 0;
            PyList_SetItem(rows, row, tuple);
        }
        PyObject_GC_UnTrack(tuple); /* numbers and strings can't form a cycle */
    }
    return 1;
}

static PyObject *read_rows(reader *in, const char *kinds, PyTypeObject *type) {
    size_t columns = strlen(kinds);
    uint64_t count = get_varint(in);
    if (in->bad || count > MOST_ROWS || !columns || columns > MOST_COLUMNS) return in->bad = 1, NULL;
    uint64_t *values = PyMem_Calloc((columns + 3) * count + 1, sizeof *values);
    PyObject *rows = values ? PyList_New((Py_ssize_t)count) : PyErr_NoMemory();
    int ok = rows != NULL;
    for (size_t row = 0; ok && row < count; row++) {
        PyObject *tuple = PyTuple_New((Py_ssize_t)columns);
        PyList_SET_ITEM(rows, row, tuple);
        ok = tuple != NULL;
    }
    for (size_t place = 0; ok && count && place < columns; place++)
        ok = kinds[place] == 's' ? fill_strings(in, rows, place, values + columns * count)
                                 : fill_numbers(in, rows, place, values + place * count);
    PyMem_Free(values);
    if (!ok || !convert(rows, type)) Py_CLEAR(rows);
    return rows;
}

static PyObject *unpack(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *kinds;
    Py_buffer data;
    Py_ssize_t start;
    PyTypeObject *type;
    if (!PyArg_ParseTuple(arguments, "sy*nO!", &kinds, &data, &start, &PyType_Type, &type)) return NULL;
    const uint8_t *first = data.buf;
    int is_usable = start >= 0 && start <= data.len && PyType_IsSubtype(type, &PyTuple_Type);
    reader in = {first + (is_usable ? start : 0), first + data.len, !is_usable};
    PyObject *rows = read_rows(&in, kinds, type);
    Py_ssize_t end = in.at - first;
    PyBuffer_Release(&data);
    if (in.bad) PyErr_SetString(PyExc_ValueError, "the table is malformed");
    return rows ? Py_BuildValue("Nn", rows, end) : NULL;
}

static PyMethodDef methods[] = {
    {"pack", pack, METH_VARARGS, NULL},
    {"unpack", unpack, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_rows", .m_methods = methods};

PyMODINIT_FUNC PyInit__rows(void) { return PyModule_Create(&definition); }
