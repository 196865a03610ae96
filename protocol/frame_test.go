package protocol

import (
	"bytes"
	"fmt"
	"reflect"
	"testing"
)

// fill sets every exported field, so that one which the encoding loses is noticed.
func fill(v reflect.Value) {
	switch p := v.Addr().Interface().(type) {
	case *Descriptor:
		*p, _ = someDescriptor(Degree{Data: 4, Parity: 2})
		return
	case *Record:
		*p = someRecord(KindTombstone, "a")
		return
	}
	switch kind := v.Kind(); {
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem())
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0))
	case kind == reflect.Array:
		fill(v.Index(v.Len() - 1))
	case kind == reflect.Struct:
		for _, field := range v.Fields() {
			if field.CanSet() {
				fill(field)
			}
		}
	case kind == reflect.String:
		v.SetString("not UTF-8: \xff")
	case kind == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(7)
	default:
		v.SetUint(7)
	}
}

// codec is one type of header.
type codec struct {
	name string
	// place says where on the wire it goes, which outlasts any Go name.
	place string
	// sample gives a header with every field set, after checking that it survives.
	sample func(testing.TB) []byte
	// recode decodes and encodes.
	recode func([]byte) ([]byte, error)
}

func codecOf[T any]() codec {
	return codec{
		name: reflect.TypeFor[T]().String(),
		sample: func(t testing.TB) []byte {
			var v T
			fill(reflect.ValueOf(&v).Elem())
			b, err := Marshal(v)
			check(t, err)
			if got, err := Unmarshal[T](b); err != nil || !reflect.DeepEqual(got, v) {
				t.Fatalf("%T: sent %+v, got %+v, %v", v, v, got, err)
			}
			return b
		},
		recode: func(b []byte) ([]byte, error) {
			v, err := Unmarshal[T](b)
			if err != nil {
				return nil, err
			}
			return Marshal(v)
		},
	}
}

type testedMethod interface {
	parts() (code byte, request, answer codec)
}

func (m Method[Req, Resp]) parts() (byte, codec, codec) {
	return m.code, codecOf[Req](), codecOf[Resp]()
}

var methods = []testedMethod{
	Ping, Chord, Lookup, NextHops, Describe, Redeem, Recover, CallBack,
	PutRecord, GetRecord, Delete, Replicate, ReadReplica, CompareSpan, ListStamps, FetchRecords, ListPairs,
	PutChunk, PutChunkWalk, GetChunk, GetChunkWalk, CountChunk, Stored, Removed, Store, Chunk, Have, Bury,
	Announce, Claim, Repair, Release, Inventory, StoredNext, RepairNow, ListChunks, Surplus,
}

// codecs lists every header.
func codecs() (all []codec) {
	add := func(place string, c codec) {
		c.place = place
		all = append(all, c)
	}
	add("failure", codecOf[failure]())
	add("listing", codecOf[Listing]())
	add("revocation", codecOf[Revocation]())
	for _, m := range methods {
		code, request, answer := m.parts()
		add(fmt.Sprint("request-", code), request)
		add(fmt.Sprint("answer-", code), answer)
	}
	return all
}

func TestEveryMessageSurvivesItsEncoding(t *testing.T) {
	for _, c := range codecs() {
		b := c.sample(t)
		if _, err := c.recode(b[:len(b)-1]); err == nil {
			t.Errorf("a %s that is cut short is accepted", c.name)
		}
	}
}

func TestMethodsHaveTheirOwnCodes(t *testing.T) {
	seen := map[byte]bool{}
	for _, m := range methods {
		code, _, _ := m.parts()
		if seen[code] {
			t.Errorf("the code %d is used twice", code)
		}
		seen[code] = true
	}
}

func FuzzMessage(f *testing.F) {
	all := codecs()
	for i, c := range all {
		f.Add(uint8(i), c.sample(f))
	}
	f.Fuzz(func(t *testing.T, which uint8, b []byte) {
		c := all[int(which)%len(all)]
		once, err := c.recode(b)
		if err != nil {
			return
		}
		// A descriptor or record that was left out is written as an invalid one, and then refused.
		if twice, err := c.recode(once); err == nil && !bytes.Equal(once, twice) {
			t.Fatalf("a %s changes each time that it is forwarded", c.name)
		}
	})
}

func FuzzFrame(f *testing.F) {
	f.Add(frame{kind: Store.code, header: []byte{0xa0}, body: MaxChunk}.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if got, err := readFrame(bytes.NewReader(b)); err == nil && (got.check() != nil || !bytes.HasPrefix(b, got.encode())) {
			t.Fatalf("%x is read as %+v", b, got)
		}
	})
}
