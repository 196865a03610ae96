//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"
)

// table is printed as Markdown.
type table struct {
	title string
	head  []string
	rows  [][]string
}

func (t *table) add(cells ...string) { t.rows = append(t.rows, cells) }

func (t *table) print(out io.Writer) error {
	text := "\n### " + t.title + "\n\n| " + strings.Join(t.head, " | ") + " |\n" + strings.Repeat("|---", len(t.head)) + "|\n"
	for _, row := range t.rows {
		text += "| " + strings.Join(row, " | ") + " |\n"
	}
	_, err := io.WriteString(out, text)
	return err
}

// printEnvironment prints the hardware and the versions of the other tools.
func (b *bench) printEnvironment(ctx context.Context) error {
	info, err := os.ReadFile("/proc/cpuinfo")
	if err != nil {
		return err
	}
	model := runtime.GOARCH
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		model = string(m[1])
	}
	text := fmt.Sprintf("Medians of %d runs on %d cores (%s), with %s", b.runs, runtime.NumCPU(), model, runtime.Version())
	for _, name := range b.tools {
		for _, program := range programs[name] {
			args := []string{"--version"}
			if program == "restic" {
				args = []string{"version"}
			}
			printed, err := output(exec.CommandContext(ctx, program, args...))
			if err != nil {
				return err
			}
			text += ", " + program + " " + regexp.MustCompile(`\d+(\.\d+)+`).FindString(printed)
		}
	}
	_, err = fmt.Fprintln(b.out, text+".")
	return err
}

func (b *bench) tabulate(w workload, all results) error {
	t := table{title: w.title, head: []string{"Step", "Tool", "Time, s", "Range", "Times restic's speed", "CPU, s", "Owner, MiB", "Holder, MiB", "Sent, MB", "Stored per copy, MB"}}
	if w.capped {
		t.head = append(t.head, "Stored per copy, % of the link")
	}
	for _, s := range w.steps {
		for _, config := range w.configs {
			runs := all[s][config.name]
			m, ratio, stored := median(runs), "", ""
			if resticRuns := all[s][baseline.name]; resticRuns != nil {
				ratio = fmt.Sprintf("%.2f", float64(median(resticRuns).wall)/float64(m.wall))
			}
			perCopy := float64(m.stored) / config.copies
			if s != restoring {
				stored = fmt.Sprintf("%.2f", perCopy/1e6)
			}
			byWall := func(a, b measurement) int { return cmp.Compare(a.wall, b.wall) }
			row := []string{
				string(s), config.name, seconds(m.wall), seconds(slices.MinFunc(runs, byWall).wall) + "–" + seconds(slices.MaxFunc(runs, byWall).wall), ratio,
				seconds(m.cpu), mebibytes(m.memory[owner]), mebibytes(m.memory[holder]), fmt.Sprintf("%.0f", float64(m.sent)/1e6), stored,
			}
			if w.capped {
				row = append(row, fmt.Sprintf("%.0f", 100*perCopy*8/m.wall.Seconds()/uplinkRate))
			}
			t.add(row...)
		}
	}
	return t.print(b.out)
}

// median takes the median of each figure separately, except for memory, of which it takes the peak.
func median(runs []measurement) measurement {
	middle := func(of func(measurement) int64) int64 {
		var values []int64
		for _, r := range runs {
			values = append(values, of(r))
		}
		slices.Sort(values)
		return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
	}
	m := measurement{
		wall: time.Duration(middle(func(r measurement) int64 { return int64(r.wall) })), cpu: time.Duration(middle(func(r measurement) int64 { return int64(r.cpu) })),
		sent: middle(func(r measurement) int64 { return r.sent }), stored: middle(func(r measurement) int64 { return r.stored }),
	}
	for _, r := range runs {
		m.memory = [2]int64{max(m.memory[owner], r.memory[owner]), max(m.memory[holder], r.memory[holder])}
	}
	return m
}

func seconds(d time.Duration) string {
	if d >= 10*time.Second {
		return fmt.Sprintf("%.1f", d.Seconds())
	}
	return fmt.Sprintf("%.2f", d.Seconds())
}

func mebibytes(n int64) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n >> 20)
}
