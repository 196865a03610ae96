package main

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"github.com/ringvault/ringvault/client"
)

// progressBar draws the progress of one request. It appears with the first report, and only on a
// terminal.
type progressBar struct {
	out   io.Writer
	label string

	bars  *mpb.Progress
	bar   *mpb.Bar
	start time.Time

	mu     sync.Mutex // guards latest, which mpb reads from a goroutine of its own
	latest client.Progress
}

func (p *progressBar) update(progress client.Progress) {
	p.mu.Lock()
	p.latest = progress
	p.mu.Unlock()
	if p.bar == nil {
		if _, ok := terminal(p.out); !ok || p.label == "" || os.Getenv("TERM") == "dumb" {
			return
		}
		p.start = time.Now()
		p.bars = mpb.New(mpb.WithOutput(p.out))
		p.bar = p.bars.AddBar(0, mpb.PrependDecorators(decor.Name(p.label)), mpb.AppendDecorators(decor.Any(p.figures)))
	}
	p.bar.SetTotal(progress.TotalBytes, false)
	p.bar.SetCurrent(min(progress.Bytes, progress.TotalBytes))
}

// Write prints lines above the bar, which would otherwise be drawn over them.
func (p *progressBar) Write(lines []byte) (int, error) {
	if p.bars == nil {
		return p.out.Write(lines)
	}
	return p.bars.Write(lines)
}

func (p *progressBar) figures(decor.Statistics) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return describeProgress(p.latest, time.Since(p.start))
}

func describeProgress(progress client.Progress, elapsed time.Duration) string {
	text := size(progress.Bytes)
	if progress.TotalBytes > 0 {
		text += " of " + size(progress.TotalBytes)
	}
	if progress.Files > 1 {
		text += ", " + count(progress.Files, "file")
	}
	if progress.Bytes == 0 || elapsed < 200*time.Millisecond {
		return text
	}
	rate := float64(progress.Bytes) / elapsed.Seconds()
	text += fmt.Sprintf(", %s/s", size(int64(rate)))
	const longest = 1000 * time.Hour
	if left := float64(progress.TotalBytes-progress.Bytes) / rate; left > 0 && left < longest.Seconds() {
		text += fmt.Sprintf(", %v left", time.Duration(left+1)*time.Second)
	}
	return text
}

// close takes the bar off the screen, where the result replaces it.
func (p *progressBar) close() {
	if p.bar != nil {
		p.bar.Abort(true)
		p.bars.Wait()
	}
}
