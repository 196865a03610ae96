package chunker

import (
	"fmt"
	"sync"

	"github.com/klauspost/reedsolomon"
)

// encoders caches an encoder for each pair of shard counts. The limit of 32 shards bounds its size.
var encoders sync.Map

// encoderFor gives the library's default code: GF(2^8) with a systematic Vandermonde matrix. Its
// other matrices and fields give different shards, so switching one on would change the stored
// format.
func encoderFor(data, parity int) (reedsolomon.Encoder, error) {
	key := [2]int{data, parity}
	if enc, ok := encoders.Load(key); ok {
		return enc.(reedsolomon.Encoder), nil
	}
	enc, err := reedsolomon.New(data, parity, reedsolomon.WithMaxGoroutines(1), reedsolomon.WithInversionCache(false))
	if err != nil {
		return nil, fmt.Errorf("cannot erasure-code %d+%d: %w", data, parity, err)
	}
	encoders.Store(key, enc)
	return enc, nil
}

// Split cuts a chunk into data shards and adds parity shards. The data shards
// share the chunk's memory, and a few bytes of its spare capacity may be
// zeroed. The parity goes into room if that is large enough. With one data
// shard, the result is the chunk alone: copies need no code.
func Split(chunk []byte, data, parity int, room []byte) ([][]byte, error) {
	if data == 1 {
		return [][]byte{chunk}, nil
	}
	enc, err := encoderFor(data, parity)
	if err != nil {
		return nil, err
	}
	size := (len(chunk) + data - 1) / data
	chunk = append(chunk, make([]byte, size*data-len(chunk))...)
	if len(room) < size*parity {
		room = make([]byte, size*parity)
	}
	shards := make([][]byte, 0, data+parity)
	for i := range data {
		shards = append(shards, chunk[i*size:(i+1)*size:(i+1)*size])
	}
	for i := range parity {
		shards = append(shards, room[i*size:(i+1)*size:(i+1)*size])
	}
	if err := enc.Encode(shards); err != nil {
		return nil, fmt.Errorf("cannot erasure-code the chunk: %w", err)
	}
	return shards, nil
}

// Rebuild fills in the empty ones among a chunk's shards, all of them or only
// the data shards, using their capacity where it is enough. It cannot tell a
// wrong shard from a right one: check each against its hash first.
func Rebuild(shards [][]byte, data int, parityToo bool) error {
	enc, err := encoderFor(data, len(shards)-data)
	if err != nil {
		return err
	}
	if parityToo {
		err = enc.Reconstruct(shards)
	} else {
		err = enc.ReconstructData(shards)
	}
	if err != nil {
		return fmt.Errorf("cannot rebuild the chunk's shards: %w", err)
	}
	return nil
}
