package state

import (
	"bytes"
	"cmp"
	"fmt"
)

const (
	maxShelfKey   = 8 << 10
	maxShelfValue = 16 << 20
)

// ShelfName names a Shelf.
type ShelfName string

// Shelf is a small table of byte strings, ordered by key. Writes are synced
// before they return.
type Shelf struct {
	store *store
	table tableName
}

// shelfKey prefixes a byte to key, because bbolt does not allow an empty key.
func shelfKey(key []byte) []byte { return append([]byte{0}, key...) }

// Get gives a copy of the key's value, or nil if the key is absent.
func (s *Shelf) Get(key []byte) (value []byte, err error) {
	err = s.store.view(func(t *txn) {
		value = bytes.Clone(t.table(s.table).get(shelfKey(key)))
	})
	return value, err
}

// Put sets a key of up to 8 KiB to a value of up to 16 MiB. It writes nothing
// if that is the key's value already.
func (s *Shelf) Put(key, value []byte) error {
	if len(key) > maxShelfKey || len(value) > maxShelfValue {
		return fmt.Errorf("%s cannot take a key of %d bytes with a value of %d: the limits are %d and %d",
			s.table, len(key), len(value), maxShelfKey, maxShelfValue)
	}
	key = shelfKey(key)
	return s.store.update(ordinaryWrite, func(t *txn) {
		shelf := t.table(s.table)
		if old := shelf.get(key); old == nil || !bytes.Equal(old, value) {
			shelf.put(key, value)
		}
	})
}

// Delete removes all the keys in one commit, passing over absent ones.
func (s *Shelf) Delete(keys ...[]byte) error {
	return s.store.update(ordinaryWrite, func(t *txn) {
		shelf := t.table(s.table)
		for _, key := range keys {
			shelf.delete(shelfKey(key))
		}
	})
}

// Each visits the entries in key order, and stops at the first error, which it
// returns. visit may keep the slices.
func (s *Shelf) Each(visit func(key, value []byte) error) error {
	var visitErr error
	_, err := s.store.walk(s.table, keyRange{}, wholeValues, func(key, value []byte) bool {
		visitErr = visit(bytes.Clone(key[1:]), bytes.Clone(value))
		return visitErr == nil
	})
	return cmp.Or(err, visitErr)
}
