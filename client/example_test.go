package client_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/ringvault/ringvault/client"
)

// This backs up a stream and reads it back, on the ring of "testapp up" with
// RINGVAULT_HOME set.
func Example() {
	ctx := context.Background()
	peer := client.New(filepath.Join(os.Getenv("RINGVAULT_HOME"), "peer1"))

	req := client.BackupRequest{Path: "/notes/greeting", Degree: client.Degree{Data: 4, Parity: 2}}
	backup, err := peer.BackupFrom(ctx, req, strings.NewReader("hello, ring\n"), nil)
	if err != nil {
		fmt.Println(err)
		return
	}
	for _, missing := range backup.Missing {
		fmt.Println("done only in part:", missing)
	}
	file := client.Selection{Path: req.Path, Snapshot: backup.Snapshot}
	if _, err := peer.RestoreTo(ctx, file, os.Stdout, nil); err != nil {
		fmt.Println(err)
	}
}

func ExampleError() {
	_, err := client.New("/nowhere/peer1").Status(context.Background())
	if failure, ok := errors.AsType[*client.Error](err); ok {
		fmt.Println(failure.Code == client.NotRunning)
	}
	// Output: true
}

func ExampleParseDegree() {
	degree, err := client.ParseDegree("4+2")
	fmt.Println(degree.Data, degree.Total(), err)
	// Output: 4 6 <nil>
}
