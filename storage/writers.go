package storage

import (
	"os"

	"handoff/storage/internal/write"
)

type (
	// A Writer changes a disk.
	Writer = write.Writer
	// A FileWriter rebuilds a file from a base and the changes to it.
	FileWriter = write.FileWriter
	// Thin fills a new image without allocating what it already reads as.
	Thin = write.Thin
	// An Overwriter fills a disk of which nothing is known.
	Overwriter = write.Overwriter
)

// NewFileWriter takes over a file, and empties it.
func NewFileWriter(file *os.File, size int64) (*FileWriter, error) {
	return write.NewFileWriter(file, size)
}

// NewThin wraps the writer of a new image of the given size.
func NewThin(disk Writer, size int64, backing *Image) *Thin {
	return write.NewThin(disk, size, backing)
}

// NewOverwriter wraps the writer of a disk of the given size.
func NewOverwriter(disk Writer, size int64) *Overwriter { return write.NewOverwriter(disk, size) }
