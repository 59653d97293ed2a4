package main

import (
	"net"
	"sync"
)

// link is a listener that can be cut: open connections close, and so does each new one until it is restored.
type link struct {
	net.Listener
	mu   sync.Mutex
	cut  bool
	open []net.Conn
}

func newLink(listener net.Listener) *link {
	return &link{Listener: listener}
}

func (l *link) Accept() (net.Conn, error) {
	for {
		connection, err := l.Listener.Accept()
		if err != nil || l.admit(connection) {
			return connection, err
		}
		connection.Close()
	}
}

func (l *link) admit(connection net.Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.cut {
		l.open = append(l.open, connection)
	}
	return !l.cut
}

func (l *link) setCut(cut bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut = cut
	if cut {
		for _, connection := range l.open {
			connection.Close()
		}
		l.open = nil
	}
}
