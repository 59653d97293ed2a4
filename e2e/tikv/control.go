package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"
)

// controlAPI takes its parameters in the query, where a key is percent-encoded bytes, and answers in JSON.
// docs/testing.md lists the routes.
func controlAPI(pd *pdServer, kv *kvServer, link *link) http.Handler {
	mux := http.NewServeMux()
	route := func(pattern string, handle func(url.Values) (any, error)) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			reply, err := handle(r.URL.Query())
			if err == nil {
				err = json.NewEncoder(w).Encode(reply)
			}
			if err != nil {
				http.Error(w, err.Error(), http.StatusBadRequest)
			}
		})
	}
	order := func(pattern string, obey func()) {
		route(pattern, func(url.Values) (any, error) { obey(); return nil, nil })
	}

	route("GET /calls", func(url.Values) (any, error) { return pd.faults.callCounts(), nil })
	route("GET /faults", func(url.Values) (any, error) { return pd.faults.report(), nil })
	route("POST /faults", func(query url.Values) (any, error) {
		parsed, err := parseFault(query)
		if err == nil {
			pd.faults.arm(parsed)
		}
		return nil, err
	})
	route("POST /split", func(query url.Values) (any, error) {
		pd.regions.split([]byte(cmp.Or(query.Get("key"), string(*kv.lastWritten.Load()))))
		return nil, nil
	})
	route("POST /advance", func(query url.Values) (any, error) {
		seconds, err := strconv.ParseUint(query.Get("seconds"), 10, 32)
		if err == nil {
			pd.advance(time.Duration(seconds) * time.Second)
		}
		return nil, err
	})
	order("DELETE /faults", pd.faults.clear)
	order("POST /move-leaders", pd.regions.moveLeaders)
	order("POST /freeze", func() { pd.setFrozen(true) })
	order("POST /thaw", func() { pd.setFrozen(false) })
	order("POST /cut-off", func() { link.setCut(true) })
	order("POST /restore", func() { link.setCut(false) })
	return mux
}

func parseFault(query url.Values) (fault, error) {
	parsed := fault{action: query.Get("action"), rpc: query.Get("rpc"), key: []byte(query.Get("key"))}
	if actions := []string{dropRequest, dropReply, holdRequest, holdReply}; !slices.Contains(actions, parsed.action) {
		return parsed, fmt.Errorf("action must be one of %v", actions)
	}
	if parsed.rpc == "" {
		return parsed, errors.New("rpc must name a call, such as KvCommit")
	}
	var err error
	parsed.remaining, err = strconv.Atoi(cmp.Or(query.Get("count"), "1"))
	return parsed, err
}
