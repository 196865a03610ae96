// Package keyvalue is the small key/value store that all members share. Any member can read and change any pair.
package keyvalue

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/protocol"
)

const maxAtOnce = 1000

// Store reads and writes pairs as records signed with Key. A write wins over every earlier one that it can see. It has
// no state, and is safe for concurrent use.
type Store struct {
	Records *records.Client
	Key     ed25519.PrivateKey
}

func record(p client.Pair) (protocol.Record, error) {
	message := ""
	switch {
	case len(p.Key) == 0 || len(p.Key) > protocol.MaxName:
		message = fmt.Sprintf("a key has 1 to %d bytes, not %d", protocol.MaxName, len(p.Key))
	case len(p.Value) > protocol.MaxValue:
		message = fmt.Sprintf("the value has %d bytes, and the limit is 64 KiB", len(p.Value))
	default:
		return protocol.Record{Kind: protocol.KindPair, Name: []byte(p.Key), Value: []byte(p.Value)}, nil
	}
	return protocol.Record{}, &client.Error{Code: client.Usage, Message: message}
}

// Put sets pairs.
func (s Store) Put(ctx context.Context, pairs []client.Pair) (client.PutResult, error) {
	return s.write(ctx, pairs, false)
}

// Unset removes a pair, be it there or not.
func (s Store) Unset(ctx context.Context, key client.Path) (client.PutResult, error) {
	return s.write(ctx, []client.Pair{{Key: key}}, true)
}

func (s Store) write(ctx context.Context, pairs []client.Pair, unset bool) (result client.PutResult, err error) {
	if len(pairs) > maxAtOnce {
		return result, &client.Error{Code: client.Usage, Message: fmt.Sprintf("%d pairs at once are over the limit of %d", len(pairs), maxAtOnce)}
	}
	recs := make([]protocol.Record, len(pairs))
	for i, p := range pairs {
		if recs[i], err = record(p); err != nil {
			return result, err
		}
		result.Keys = append(result.Keys, p.Key)
	}
	found, err := s.Records.Get(ctx, recs...)
	if err != nil {
		return result, err
	}
	now := uint64(max(time.Now().UnixNano(), 0))
	for i := range recs {
		// The version exceeds every one that was read, so that the write wins whatever the clocks say.
		recs[i].Unset, recs[i].Version = unset, now+uint64(i)
		for _, old := range found[i].Records {
			if old.Version == math.MaxUint64 {
				return result, fmt.Errorf("the key %s has used up its versions", pairs[i].Key)
			}
			recs[i].Version = max(recs[i].Version, old.Version+1)
		}
		recs[i] = recs[i].Signed(s.Key)
	}
	receipts, err := s.Records.Put(ctx, recs...)
	for i, r := range receipts {
		if i == 0 || len(r.Members) < result.Copies {
			result.Copies = len(r.Members)
		}
	}
	return result, err
}

// Get reads a pair from the responsible peer and its replicas.
func (s Store) Get(ctx context.Context, key client.Path) (client.Pair, error) {
	template, err := record(client.Pair{Key: key})
	if err != nil {
		return client.Pair{}, err
	}
	found, err := s.Records.Get(ctx, template)
	switch {
	case err != nil:
		return client.Pair{}, err
	case found[0].Answered == 0:
		return client.Pair{}, errors.New("no peer could read its records")
	case len(found[0].Records) == 0 || found[0].Records[0].Unset:
		return client.Pair{}, &client.Error{Code: client.NotFound, Message: fmt.Sprintf("the key %s has no value", key)}
	}
	return client.Pair{Key: key, Value: client.Path(found[0].Records[0].Value)}, nil
}
