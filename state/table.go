package state

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"iter"

	bolt "go.etcd.io/bbolt"
)

// tableName names a bucket of state.db.
type tableName string

const (
	metaTable     tableName = "meta"
	copiesTable   tableName = "copies"
	filesTable    tableName = "files"
	recordsTable  tableName = "records"
	rosterTable   tableName = "roster"
	ownTable      tableName = "own"
	listsTable    tableName = "lists"
	unmergedTable tableName = "unmerged"
	lookupTable   tableName = "lookup"
)

var (
	formatKey  = []byte("format")
	rebuiltKey = []byte("rebuilt")
	serialKey  = []byte("serial")
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func key32(n uint32) []byte { return be.AppendUint32(nil, n) }

func flagByte(b bool) byte {
	if b {
		return 1
	}
	return 0
}

// checksum is appended to every stored value, because bbolt does not check values. It also covers
// the table's name and the key, so that a value that turns up in the wrong place fails.
func checksum(nameSum uint32, key, value []byte) uint32 {
	return crc32.Update(crc32.Update(nameSum, castagnoli, key), castagnoli, value)
}

// stripChecksum takes the checksum off a stored value, and says whether it was right.
func stripChecksum(nameSum uint32, key, stored []byte) ([]byte, bool) {
	n := len(stored) - crc32.Size
	if n < 0 || be.Uint32(stored[n:]) != checksum(nameSum, key, stored[:n]) {
		return nil, false
	}
	return stored[:n:n], true
}

// txn is a transaction on state.db. It remembers its first error, which then
// becomes its result, so that single steps need no checking.
type txn struct {
	tx      *bolt.Tx
	err     error
	changed bool
}

func (t *txn) fail(err error) { t.err = cmp.Or(t.err, err) }

// table is a bucket within a transaction. It is created by the first put.
// What it returns is valid until the transaction ends.
type table struct {
	txn     *txn
	name    []byte
	nameSum uint32
	bucket  *bolt.Bucket
}

func (t *txn) table(name tableName) *table {
	b := []byte(name)
	return &table{txn: t, name: b, nameSum: crc32.Checksum(b, castagnoli), bucket: t.tx.Bucket(b)}
}

func (t *table) verify(key, stored []byte) []byte {
	value, ok := stripChecksum(t.nameSum, key, stored)
	if !ok {
		t.txn.fail(fmt.Errorf("%w: a value in the table %q fails its checksum", errCorrupt, t.name))
	}
	return value
}

// get gives nil only if the key is absent.
func (t *table) get(key []byte) []byte {
	if t.bucket == nil {
		return nil
	}
	if stored := t.bucket.Get(key); stored != nil {
		return t.verify(key, stored)
	}
	return nil
}

// put stores a value with its checksum. It keeps no reference to key or value.
func (t *table) put(key, value []byte) {
	if t.bucket == nil {
		var err error
		if t.bucket, err = t.txn.tx.CreateBucketIfNotExists(t.name); err != nil {
			t.txn.fail(err)
			return
		}
	}
	stored := append(make([]byte, 0, len(value)+crc32.Size), value...)
	t.txn.fail(t.bucket.Put(key, be.AppendUint32(stored, checksum(t.nameSum, key, value))))
	t.txn.changed = true
}

// putLast is put for keys that arrive in rising order. It fills pages completely, whereas put
// leaves room for later keys in between.
func (t *table) putLast(key, value []byte) {
	if t.put(key, value); t.bucket != nil {
		t.bucket.FillPercent = 1
	}
}

// delete reports whether the key was there.
func (t *table) delete(key []byte) bool {
	if t.get(key) == nil {
		return false
	}
	t.txn.fail(t.bucket.Delete(key))
	t.txn.changed = true
	return true
}

// from yields the keys from first on, with their values, and ends at a value that fails its
// checksum. The table must not be changed meanwhile.
func (t *table) from(first []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		if t.bucket == nil {
			return
		}
		c := t.bucket.Cursor()
		for key, stored := c.Seek(first); key != nil; key, stored = c.Next() {
			if value := t.verify(key, stored); value == nil || !yield(key, value) {
				return
			}
		}
	}
}
