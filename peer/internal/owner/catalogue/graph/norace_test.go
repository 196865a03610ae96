//go:build !race

package graph_test

import "testing"

func skipUnderRace(*testing.T) {}
