package protocol

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
)

const (
	maxMessage = 24 << 20
	maxValues  = 1 << 17
)

// Write sends a message as its length and its JSON.
func Write[M Request | Reply](w io.Writer, message M) error {
	body, err := json.Marshal(message)
	if err != nil {
		return err
	}
	length := binary.BigEndian.AppendUint32(nil, uint32(len(body)))
	_, err = w.Write(append(length, body...))
	return err
}

// Read reads what Write sent.
func Read[M Request | Reply](r io.Reader) (message M, err error) {
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return message, err
	}
	if size > maxMessage {
		return message, fmt.Errorf("a message of %d bytes is over the limit of %d", size, maxMessage)
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		return message, err
	}
	// Each "{}" of a list would otherwise grow into a struct a hundred times its size.
	if bytes.Count(body, []byte{','}) > maxValues {
		return message, fmt.Errorf("a message has more than %d values", maxValues)
	}
	err = json.Unmarshal(body, &message)
	return message, err
}
