%% A Diameter relay that spreads requests over the servers that it dials, and lets any client in.
-module(relay).

-export([main/1]).
%% The callbacks of diameter_app, each with the servers' names as one more argument.
-export([peer_up/4, peer_down/4, pick_peer/5, prepare_request/4, prepare_retransmit/4,
         handle_answer/5, handle_error/5, handle_request/4]).

-include_lib("diameter/include/diameter.hrl").

-type endpoint() :: {Host :: binary(), inet:ip_address(), inet:port_number()}.
-type packet() :: #diameter_packet{}.
-type peer() :: {pid(), #diameter_caps{}}.
%% A tuple of host names.
-type servers() :: tuple().

-define(RELAY, 16#ffffffff).

%% The realm, and then a host name, an address and a port for the relay itself and for each server.
-spec main([string()]) -> ok.
main([Realm | Words]) ->
    [{Host, Address, Port} | Servers] = endpoints(Words),
    ok = diameter:start(),
    ok = diameter:start_service(?MODULE, service(Host, Realm, [Name || {Name, _, _} <- Servers])),
    transport(listen, [{ip, Address}, {port, Port}, {reuseaddr, true}, {backlog, 128}]),
    lists:foreach(fun dial/1, Servers).

-spec endpoints([string()]) -> [endpoint()].
endpoints([]) ->
    [];
endpoints([Host, Text, Port | Rest]) ->
    {ok, Address} = inet:parse_strict_address(Text),
    [{list_to_binary(Host), Address, list_to_integer(Port)} | endpoints(Rest)].

-spec service(binary(), string(), [binary()]) -> [diameter:service_opt()].
service(Host, Realm, Servers) ->
    [{'Origin-Host', Host},
     {'Origin-Realm', Realm},
     {'Vendor-Id', 0},
     {'Product-Name', "OTP"},
     {'Auth-Application-Id', [?RELAY]},
     {application, [{dictionary, diameter_gen_relay}, {module, [?MODULE, list_to_tuple(Servers)]}]},
     %% Build no records, and leave text as binaries.
     {decode_format, none},
     {string_decode, false},
     %% Check nothing that a relay need not check.
     {strict_mbit, false},
     {strict_arities, false},
     %% Spare each message its writes to a shared table.
     {traffic_counters, false},
     %% Spare the process of each request the collections by which its heap would grow.
     {spawn_opt, [{min_heap_size, 2586}]},
     %% A client may come back before its last connection is seen to have ended.
     {restrict_connections, false}].

-spec dial(endpoint()) -> ok.
dial({_, Address, Port}) ->
    transport(connect, [{raddr, Address}, {rport, Port}]).

-spec transport(listen | connect, [{atom(), term()}]) -> ok.
transport(Role, Socket) ->
    %% Never wait for an acknowledgement before sending, and take many messages in one read.
    Speed = [{nodelay, true}, {buffer, 65536}],
    Options = [{transport_module, diameter_tcp},
               {transport_config, Socket ++ Speed},
               {connect_timer, 500},
               %% A peer that comes back is served at once, and not after three watchdogs.
               {watchdog_config, [{okay, 0}]}],
    {ok, _} = diameter:add_transport(?MODULE, {Role, Options}),
    ok.

%% A filter by host is a look-up in an index, where any other choice would go through all the peers.
-spec handle_request(packet(), term(), peer(), servers()) -> {relay, [diameter:call_opt()]}.
handle_request(#diameter_packet{header = #diameter_header{end_to_end_id = Id}}, _, _, Servers) ->
    {relay, [{filter, {host, element(1 + Id rem tuple_size(Servers), Servers)}}]}.

-spec pick_peer([peer()], [peer()], term(), term(), servers()) -> {ok, peer()} | false.
pick_peer([Peer | _], _, _, _, _) -> {ok, Peer};
pick_peer([], _, _, _, _) -> false.

-spec prepare_request(packet(), term(), peer(), servers()) -> {send, packet()}.
prepare_request(Packet, _, _, _) -> {send, Packet}.

-spec prepare_retransmit(packet(), term(), peer(), servers()) -> {send, packet()}.
prepare_retransmit(Packet, _, _, _) -> {send, Packet}.

-spec handle_answer(packet(), term(), term(), peer(), servers()) -> packet().
handle_answer(Packet, _, _, _, _) -> Packet.

-spec handle_error(Reason, term(), term(), peer(), servers()) -> {error, Reason}.
handle_error(Reason, _, _, _, _) -> {error, Reason}.

-spec peer_up(term(), peer(), State, servers()) -> State.
peer_up(_, _, State, _) -> State.

-spec peer_down(term(), peer(), State, servers()) -> State.
peer_down(_, _, State, _) -> State.
