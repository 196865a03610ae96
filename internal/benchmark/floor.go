//go:build linux

package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/quic-go/quic-go"
	"golang.org/x/sync/errgroup"
)

const (
	floorBlock   = 4 << 20
	floorStreams = 4
)

// floor is the lower bound on a tool's cost: it only moves a file's bytes, over bare quic-go
// streams into synced files. Both ends are in this process.
type floor struct {
	*processGroup
	// halves is the amount stored, in halves of the file: 6 for three copies, and 3 for 4+2.
	halves int64
}

func newFloor(g *processGroup, halves int64) tool {
	g.alive[os.Getpid()] = owner
	return floor{g, halves}
}

func (f floor) backup(ctx context.Context, path string) error {
	all, ctx := errgroup.WithContext(ctx)
	for at := int64(0); at < f.halves; at += 2 {
		all.Go(func() error {
			return copyOverQUIC(ctx, path, filepath.Join(f.store, fmt.Sprint(at)), min(f.halves-at, 2))
		})
	}
	return all.Wait()
}

func (f floor) restore(ctx context.Context, path, into string) (string, error) {
	dest := filepath.Join(into, filepath.Base(path))
	return dest, copyOverQUIC(ctx, filepath.Join(f.store, "0"), dest, 2)
}

// copyOverQUIC copies one or both halves of a file over a connection of its own.
func copyOverQUIC(ctx context.Context, from, to string, halves int64) (err error) {
	closing := func(c io.Closer) { err = errors.Join(err, c.Close()) }
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer closing(source)
	size, err := source.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	size = size * halves / 2
	sink, err := os.Create(to)
	if err != nil {
		return err
	}
	defer closing(sink)
	listener, sender, receiver, err := connect(ctx)
	if err != nil {
		return err
	}
	defer closing(listener)
	all, ctx := errgroup.WithContext(ctx)
	context.AfterFunc(ctx, func() { _, _ = sender.CloseWithError(0, ""), receiver.CloseWithError(0, "") }) // always nil
	for first := range int64(floorStreams) {
		all.Go(func() error { return sendBlocks(ctx, sender, io.NewSectionReader(source, 0, size), first*floorBlock) })
		all.Go(func() error { return receiveBlocks(ctx, receiver, sink) })
	}
	return all.Wait()
}

func connect(ctx context.Context) (listener *quic.Listener, sender, receiver *quic.Conn, err error) {
	cert, key, err := selfSigned("127.0.0.1")
	if err != nil {
		return nil, nil, nil, err
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return nil, nil, nil, err
	}
	secure := &tls.Config{Certificates: []tls.Certificate{pair}, RootCAs: x509.NewCertPool(), NextProtos: []string{"floor"}}
	secure.RootCAs.AddCert(pair.Leaf)
	windows := &quic.Config{InitialStreamReceiveWindow: floorBlock, InitialConnectionReceiveWindow: floorStreams * floorBlock}
	if listener, err = quic.ListenAddr("127.0.0.1:0", secure, windows); err != nil {
		return nil, nil, nil, err
	}
	if sender, err = quic.DialAddr(ctx, listener.Addr().String(), secure, windows); err == nil {
		receiver, err = listener.Accept(ctx)
	}
	if err != nil {
		return nil, nil, nil, errors.Join(err, listener.Close())
	}
	return listener, sender, receiver, nil
}

// sendBlocks sends one stream's share of the blocks, each after its offset and length.
func sendBlocks(ctx context.Context, conn *quic.Conn, source *io.SectionReader, offset int64) error {
	stream, err := conn.OpenUniStreamSync(ctx)
	if err != nil {
		return err
	}
	for buf := make([]byte, floorBlock); offset < source.Size(); offset += floorStreams * floorBlock {
		block := buf[:min(floorBlock, source.Size()-offset)]
		if _, err := source.ReadAt(block, offset); err != nil {
			return err
		}
		if err := binary.Write(stream, binary.BigEndian, [2]int64{offset, int64(len(block))}); err != nil {
			return err
		}
		if _, err := stream.Write(block); err != nil {
			return err
		}
	}
	return stream.Close()
}

func receiveBlocks(ctx context.Context, conn *quic.Conn, sink *os.File) error {
	stream, err := conn.AcceptUniStream(ctx)
	if err != nil {
		return err
	}
	for buf := make([]byte, floorBlock); ; {
		var head [2]int64
		if err := binary.Read(stream, binary.BigEndian, &head); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		block := buf[:head[1]]
		if _, err := io.ReadFull(stream, block); err != nil {
			return err
		}
		if _, err := sink.WriteAt(block, head[0]); err != nil {
			return err
		}
		if err := sink.Sync(); err != nil {
			return err
		}
	}
}
