/* Tables of rows to bytes and back, column by column. docs/format.md ("Tables") describes the bytes.
 *
 * The journal, the packs' record tables, the manifest and the index all use it. The readers take any bytes:
 * they never read outside them, and allocate for at most MOST_ROWS rows. */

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

/* Return what `mode` expects in row `row` of a column. The columns before it lie `room` values apart. */
static inline uint64_t expected(int mode, const uint64_t *column, size_t room, size_t row) {
    if (mode >= LEFT) return (column - (size_t)(mode - LEFT + 1) * room)[row];
    return (row ? column[row - 1] : 0) + (mode == STEP);
}

static inline uint64_t coded(int mode, const uint64_t *column, size_t room, size_t row) {
    return mode == PLAIN ? column[row] : zigzag(column[row] - expected(mode, column, room, row));
}

/* A table in memory, column by column, with room for `room` rows. A column's cells are in `numbers` or in `strings`,
 * which holds references. `scratch` has room for three columns. */
typedef struct {
    const char *kinds;
    size_t columns, count, room;
    uint64_t *numbers, *scratch;
    PyObject **strings;
} grid;

static int make_grid(grid *table, const char *kinds, size_t room) {
    size_t columns = strlen(kinds), cells = columns * room;
    *table = (grid){.kinds = kinds, .columns = columns, .room = room};
    if (room > MOST_ROWS || !columns || columns > MOST_COLUMNS)
        return PyErr_SetString(PyExc_ValueError, "the table is too large"), 0;
    table->numbers = PyMem_Calloc(2 * cells + 3 * room + 1, sizeof(uint64_t));
    if (!table->numbers) return PyErr_NoMemory(), 0;
    table->scratch = table->numbers + cells;
    table->strings = (PyObject **)(table->scratch + 3 * room);
    return 1;
}

static void free_grid(grid *table) {
    for (size_t place = 0; table->numbers && place < table->columns; place++)
        for (size_t row = 0; table->kinds[place] == 's' && row < table->room; row++)
            Py_XDECREF(table->strings[place * table->room + row]);
    PyMem_Free(table->numbers);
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
static int best_form(const uint64_t *column, size_t count, size_t room, size_t columns_before) {
    int best = 0, end = LEFT + (int)(columns_before < LOOK_LEFT ? columns_before : LOOK_LEFT);
    size_t least = SIZE_MAX;
    for (int mode = PLAIN; mode < end && least > 2; mode++) {
        size_t size = 0;
        uint64_t before = 1, all = 0;
        for (size_t row = 0; row < count; row++) {
            uint64_t value = coded(mode, column, room, row);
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

static uint8_t *put_numbers(uint8_t *out, const uint64_t *column, size_t count, size_t room, size_t columns_before) {
    int form = best_form(column, count, room, columns_before), mode = form & 15;
    size_t width = (size_t)form >> 4;
    *out++ = (uint8_t)form;
    for (size_t row = 0; mode != ZEROS && row < count; row++) {
        uint64_t value = coded(mode, column, room, row), more = 0;
        out = width ? put_bytes(out, value, width) : put_varint(out, value);
        if (width || value) continue;
        while (row + 1 < count && !coded(mode, column, room, row + 1)) row++, more++;
        out = put_varint(out, more);
    }
    return out;
}

static uint8_t *put_strings(uint8_t *out, PyObject **column, size_t count, int terminate, uint64_t *scratch) {
    size_t before_size = 0;
    uint64_t *fronts = scratch, *backs = scratch + count, *middles = scratch + 2 * count;
    const char *before = "";
    for (size_t row = 0; row < count; row++) {
        const char *text = PyBytes_AS_STRING(column[row]);
        size_t size = (size_t)PyBytes_GET_SIZE(column[row]), front = 0, back = 0;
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
    for (size_t part = 0; !terminate && part < 3; part++) out = put_numbers(out, scratch + part * count, count, 0, 0);
    for (size_t row = 0; row < count; row++) {
        size_t size = terminate ? (size_t)PyBytes_GET_SIZE(column[row]) + 1 : middles[row];
        memcpy(out, PyBytes_AS_STRING(column[row]) + (terminate ? 0 : fronts[row]), size);
        out += size;
    }
    return out;
}

/* Give a row of `table` the values of a tuple, and say whether they suited its columns. */
static int set_row(grid *table, size_t row, PyObject *tuple) {
    if (!PyTuple_Check(tuple) || (size_t)PyTuple_GET_SIZE(tuple) != table->columns) goto wrong;
    for (size_t place = 0; place < table->columns; place++) {
        PyObject *cell = PyTuple_GET_ITEM(tuple, place);
        if (table->kinds[place] == 's') {
            if (!PyBytes_Check(cell)) goto wrong;
            Py_XSETREF(table->strings[place * table->room + row], Py_NewRef(cell));
            continue;
        }
        if (!PyLong_Check(cell)) goto wrong;
        long long value = PyLong_AsLongLong(cell);
        if (value == -1 && PyErr_Occurred()) return 0;
        table->numbers[place * table->room + row] = (uint64_t)value;
    }
    return 1;
wrong:
    PyErr_Format(PyExc_TypeError, "a row does not have the columns %s", table->kinds);
    return 0;
}

static PyObject *packed(const grid *table, int terminate) {
    size_t count = table->count, room = table->room;
    size_t bound = LONGEST_VARINT + (4 + 3 * LONGEST_VALUE * count) * table->columns;
    for (size_t place = 0; place < table->columns; place++)
        for (size_t row = 0; table->kinds[place] == 's' && row < count; row++)
            bound += (size_t)PyBytes_GET_SIZE(table->strings[place * room + row]);
    uint8_t *start = PyMem_Malloc(bound);
    if (!start) return PyErr_NoMemory();
    uint8_t *out = put_varint(start, count);
    for (size_t place = 0; count && place < table->columns; place++)
        out = table->kinds[place] == 's'
                  ? put_strings(out, table->strings + place * room, count, terminate, table->scratch)
                  : put_numbers(out, table->numbers + place * room, count, room, place);
    PyObject *result = PyBytes_FromStringAndSize((char *)start, out - start);
    PyMem_Free(start);
    return result;
}

static PyObject *pack(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *kinds;
    PyObject *rows;
    int terminate = 0;
    grid table;
    if (!PyArg_ParseTuple(arguments, "sO!|p", &kinds, &PyList_Type, &rows, &terminate)) return NULL;
    int ok = make_grid(&table, kinds, (size_t)PyList_GET_SIZE(rows));
    for (; ok && table.count < table.room; table.count++)
        ok = set_row(&table, table.count, PyList_GET_ITEM(rows, table.count));
    PyObject *result = ok ? packed(&table, terminate) : NULL;
    free_grid(&table);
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

static void get_numbers(reader *in, uint64_t *column, size_t count, size_t room, size_t columns_before) {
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
        column[row] = is_absolute ? value : expected(mode, column, room, row) + unzigzag(value);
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

static int get_strings(reader *in, PyObject **column, size_t count, uint64_t *scratch) {
    uint64_t mode = get_bytes(in, 1);
    if (mode > TERMINATED) in->bad = 1;
    for (size_t part = 0; mode == SHARED && part < 3; part++) get_numbers(in, scratch + part * count, count, 0, 0);
    for (size_t row = 0; row < count; row++) {
        if (in->bad) return 0;
        if (mode == SHARED) {
            PyObject *before = row ? column[row - 1] : NULL;
            column[row] = get_string(in, before, scratch[row], scratch[count + row], scratch[2 * count + row]);
        } else {
            const uint8_t *nul = memchr(in->at, 0, (size_t)(in->end - in->at));
            if (!nul) return in->bad = 1, 0;
            column[row] = get_string(in, NULL, 0, 0, (uint64_t)(nul - in->at));
            in->at = nul + 1;
        }
        if (!column[row]) return 0;
    }
    return 1;
}

/* These two say whether they could do their part. If not, an exception is set. */

/* Start on the table at `start`, and make a grid for it with room for `more` rows. The caller frees that. */
static int begin(reader *in, grid *table, const char *kinds, const Py_buffer *data, Py_ssize_t start, size_t more) {
    const uint8_t *first = data->buf;
    int is_inside = start >= 0 && start <= data->len;
    *in = (reader){first + (is_inside ? start : 0), first + data->len, !is_inside};
    uint64_t count = get_varint(in);
    if (count > MOST_ROWS) in->bad = 1, count = 0;
    if (!make_grid(table, kinds, count + more)) return 0;
    table->count = count;
    return 1;
}

static int get_columns(reader *in, grid *table, size_t first, size_t end) {
    size_t count = table->count, room = table->room;
    int ok = 1;
    for (size_t place = first; ok && count && place < end; place++) {
        if (table->kinds[place] == 's') ok = get_strings(in, table->strings + place * room, count, table->scratch);
        else get_numbers(in, table->numbers + place * room, count, room, place);
    }
    if (in->bad) PyErr_SetString(PyExc_ValueError, "the table is malformed");
    return ok && !in->bad;
}

/* Return a row as a `type`, a tuple or a named one. `above` is the row before it, or NULL. */
static PyObject *get_row(const grid *table, size_t row, PyTypeObject *type, PyObject *above) {
    if (!PyType_IsSubtype(type, &PyTuple_Type)) return PyErr_Format(PyExc_TypeError, "a row is a kind of tuple");
    Py_ssize_t columns = (Py_ssize_t)table->columns;
    PyObject *tuple = PyTuple_New(columns);
    for (Py_ssize_t place = 0; tuple && place < columns; place++) {
        size_t at = (size_t)place * table->room + row;
        PyObject *cell = table->strings[at];
        /* Equal neighbours share one object, which halves the memory of a cached group. */
        if (!cell && above && table->numbers[at] == table->numbers[at - 1]) cell = PyTuple_GET_ITEM(above, place);
        cell = cell ? Py_NewRef(cell) : PyLong_FromLongLong((long long)table->numbers[at]);
        if (cell) PyTuple_SET_ITEM(tuple, place, cell);
        else Py_CLEAR(tuple);
    }
    if (tuple && type != &PyTuple_Type) {
        Py_SETREF(tuple, PyTuple_Pack(1, tuple));
        if (tuple) Py_SETREF(tuple, PyTuple_Type.tp_new(type, tuple, NULL));
    }
    if (tuple) PyObject_GC_UnTrack(tuple); /* numbers and strings can't form a cycle */
    return tuple;
}

static PyObject *unpack(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *kinds;
    Py_buffer data;
    Py_ssize_t start;
    PyTypeObject *type;
    reader in;
    grid table;
    if (!PyArg_ParseTuple(arguments, "sy*nO!", &kinds, &data, &start, &PyType_Type, &type)) return NULL;
    int ok = begin(&in, &table, kinds, &data, start, 0) && get_columns(&in, &table, 0, table.columns);
    PyObject *rows = ok ? PyList_New((Py_ssize_t)table.count) : NULL, *tuple = NULL;
    for (size_t row = 0; rows && row < table.count; row++) {
        tuple = get_row(&table, row, type, tuple);
        if (tuple) PyList_SET_ITEM(rows, row, tuple);
        else Py_CLEAR(rows);
    }
    Py_ssize_t end = in.at - (const uint8_t *)data.buf;
    free_grid(&table);
    PyBuffer_Release(&data);
    return rows ? Py_BuildValue("Nn", rows, end) : NULL;
}

/* Single rows of a table that is in the order of its first column, a number. The others never become objects. */

static size_t rows_before(const grid *table, long long key) {
    size_t row = 0;
    while (row < table->count && (long long)table->numbers[row] < key) row++;
    return row;
}

static PyObject *find(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *kinds;
    Py_buffer data;
    long long key;
    PyTypeObject *type;
    reader in;
    grid table;
    PyObject *result = NULL;
    if (!PyArg_ParseTuple(arguments, "sy*LO!", &kinds, &data, &key, &PyType_Type, &type)) return NULL;
    if (begin(&in, &table, kinds, &data, 0, 0) && get_columns(&in, &table, 0, 1)) {
        size_t row = rows_before(&table, key);
        if (row == table.count || table.numbers[row] != (uint64_t)key) result = Py_NewRef(Py_None);
        else if (get_columns(&in, &table, 1, table.columns)) result = get_row(&table, row, type, NULL);
    }
    free_grid(&table);
    PyBuffer_Release(&data);
    return result;
}

/* Make room for a new row. */
static void open_row(grid *table, size_t row) {
    size_t moved = table->count++ - row;
    for (size_t at = row; at < table->columns * table->room; at += table->room) {
        memmove(table->numbers + at + 1, table->numbers + at, moved * sizeof *table->numbers);
        memmove(table->strings + at + 1, table->strings + at, moved * sizeof *table->strings);
        table->strings[at] = NULL;
    }
}

static PyObject *merge(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *kinds;
    Py_buffer data;
    PyObject *rows;
    reader in;
    grid table;
    if (!PyArg_ParseTuple(arguments, "sy*O!", &kinds, &data, &PyList_Type, &rows)) return NULL;
    size_t count = (size_t)PyList_GET_SIZE(rows);
    int ok = begin(&in, &table, kinds, &data, 0, count) && get_columns(&in, &table, 0, table.columns);
    for (size_t given = 0; ok && given < count; given++) {
        PyObject *tuple = PyList_GET_ITEM(rows, given), *first = PyTuple_GetItem(tuple, 0);
        long long key = first ? PyLong_AsLongLong(first) : -1;
        if (!(ok = !(key == -1 && PyErr_Occurred()))) break;
        size_t row = rows_before(&table, key);
        if (row == table.count || table.numbers[row] != (uint64_t)key) open_row(&table, row);
        ok = set_row(&table, row, tuple);
    }
    PyObject *result = ok ? packed(&table, 0) : NULL;
    free_grid(&table);
    PyBuffer_Release(&data);
    return result;
}

static PyObject *count_rows(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer data;
    if (!PyArg_ParseTuple(arguments, "y*", &data)) return NULL;
    reader in = {data.buf, (const uint8_t *)data.buf + data.len, 0};
    uint64_t count = get_varint(&in);
    PyBuffer_Release(&data);
    return PyLong_FromUnsignedLongLong(count);
}

static PyMethodDef methods[] = {
    {"pack", pack, METH_VARARGS, NULL},
    {"unpack", unpack, METH_VARARGS, NULL},
    {"find", find, METH_VARARGS, NULL},
    {"merge", merge, METH_VARARGS, NULL},
    {"count", count_rows, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_rows", .m_methods = methods};

PyMODINIT_FUNC PyInit__rows(void) { return PyModule_Create(&definition); }
