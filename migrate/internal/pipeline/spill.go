package pipeline

import (
	"io"

	"handoff/internal/durable"
	"handoff/storage"
)

// A spill holds a handoff's history. It need not last, and is synced only to keep the pause short.
type spill struct {
	io.ReaderAt
	io.WriterAt
	io.Closer
}

func openSpill(dir string) (*spill, error) {
	file, err := storage.Scratch(dir)
	if err != nil {
		return nil, err
	}
	return &spill{ReaderAt: file, WriterAt: durable.NewSteadyWriter(file), Closer: file}, nil
}
