//go:build !cgo

package codec

import "errors"

// HasLibLZMA reports whether the LZMA modes use liblzma here.
func HasLibLZMA() bool { return false }

func packLibLZMA([]byte, int, []byte, []byte) ([]byte, error) { return nil, errors.ErrUnsupported }

func unpackLibLZMA([]byte, []byte, int) ([]byte, error) { return nil, errors.ErrUnsupported }
