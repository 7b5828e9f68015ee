package pipeline

import (
	"io"

	"handoff/internal/durable"
	"handoff/storage"
)

// A historyFile holds the blocks of a handoff's history. It need not survive a crash. It is synced in the background
// only so that its dirty pages cannot delay a sync during the switchover.
type historyFile struct {
	io.ReaderAt
	io.WriterAt
	io.Closer
}

func openHistoryFile(dir string) (*historyFile, error) {
	file, err := storage.Scratch(dir)
	if err != nil {
		return nil, err
	}
	return &historyFile{ReaderAt: file, WriterAt: durable.NewSteadyWriter(file), Closer: file}, nil
}
