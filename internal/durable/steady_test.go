package durable

import (
	"errors"
	"syscall"
	"testing"
	"testing/synctest"
)

// A slowFile's syncs each wait to be given their result.
type slowFile struct {
	results chan error
	syncs   int
}

func (f *slowFile) WriteAt(data []byte, _ int64) (int, error) { return len(data), nil }

func (f *slowFile) Sync() error {
	f.syncs++
	return <-f.results
}

func TestSteadyWriterSyncsBesideItsWritesAndKeepsAFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		file := &slowFile{results: make(chan error)}
		w := NewSteadyWriter(file)
		write := func(size int) {
			_, err := w.WriteAt(make([]byte, size), 0)
			must(t, err)
		}
		expectSyncs := func(want int, when string) {
			synctest.Wait()
			if file.syncs != want {
				t.Errorf("%s: %d syncs, want %d", when, file.syncs, want)
			}
		}
		write(syncEvery - 1)
		expectSyncs(0, "before one is due")
		write(1)
		expectSyncs(1, "when one is due")
		write(2 * syncEvery)
		expectSyncs(1, "while that one runs")
		file.results <- syscall.EIO
		expectSyncs(2, "after it, with more written")
		close(file.results)
		expectSyncs(2, "with nothing more written")
		if err := w.Sync(); !errors.Is(err, syscall.EIO) {
			t.Errorf("the last sync gave %v, and lost the first one's failure", err)
		}
	})
}
