package nbd

import (
	"bytes"
	"fmt"
	"net"
)

// This file is a client's part in the negotiation.

// answerGreeting waits for the server's greeting first.
func answerGreeting(conn net.Conn) error {
	hello, err := read[greeting](conn)
	if err != nil {
		return err
	}
	if hello.Server != magicServer || hello.Option != magicOption {
		return errProtocol
	}
	_, err = conn.Write(encode(uint32(fixedNewstyle)))
	return err
}

// askFor returns once the server has granted an option, with its other replies by their kinds.
func askFor(conn net.Conn, code uint32, data []byte) (map[uint32][][]byte, error) {
	if _, err := conn.Write(append(encode(option{magicOption, code, uint32(len(data))}), data...)); err != nil {
		return nil, err
	}
	answers := map[uint32][][]byte{}
	for range maxOptions {
		answer, err := read[optionReply](conn)
		if err != nil {
			return nil, err
		}
		data, err := readOptionData(conn, answer.Length)
		switch {
		case err != nil || answer.Kind == replyAck:
			return answers, err
		case answer.Kind&replyError != 0:
			return nil, fmt.Errorf("refused: %q", data)
		}
		answers[answer.Kind] = append(answers[answer.Kind], data)
	}
	return nil, errProtocol
}

// openExport ends the negotiation.
func openExport(conn net.Conn, name string) (size int64, err error) {
	answers, err := askFor(conn, optionGo, append(counted(name), 0, 0))
	for _, data := range answers[replyInfo] {
		if info, err := read[exportInfo](bytes.NewReader(data)); err == nil && info.Kind == infoExport {
			size = int64(info.Size)
		}
	}
	return size, err
}

// counted puts a string's length before it.
func counted(text string) []byte { return append(encode(uint32(len(text))), text...) }
